"""A what-if study: the market at the costs that its history shows, before and after a change."""

from concurrent.futures import Executor
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.bidding import Equilibrium, note_islands, play, play_steps
from ifmarket.commands.changes import Changes
from ifmarket.commands.convergence import caveat
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.result import Result, amount, distinct, per_hour, per_mwh
from ifmarket.commands.step_bidding import plays_steps
from ifmarket.errors import InputError, check_choice, listing
from ifmarket.forecast.baselines import full_impacts
from ifmarket.forecast.predictor import predictor_of
from ifmarket.games.lines.assumed_costs import RECENT
from ifmarket.games.lines.known_costs import Game, checked, known_game, periods_to_bid
from ifmarket.games.lines.prediction import LinePredictor
from ifmarket.games.steps.equilibrium import StepGame
from ifmarket.games.steps.known_costs import at_listed_costs
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.record import replayable
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.market.assembly import column_of, market_of, network_of, require_served
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import costs_from, drivers_of
from ifmarket.market.losses import as_given, at_node
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice

MEASURES = {"price": "price", "output": "output (MW)", "consumer_cost": "consumers' cost", "hhi": "HHI"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Study(Result):
    """A `WhatIf` without its report."""

    command = "whatif"
    market: pd.DataFrame
    owners: pd.DataFrame
    dispatch: pd.DataFrame
    dispatch_before: pd.DataFrame

    def headline(self) -> list[str]:
        means, scenario = self.market.mean(numeric_only=True), self.scenario
        rise = means["consumer_cost"] - means["consumer_cost_before"]
        lines = [
            f"If {', and '.join(self.summary['changes'])}, the mean price goes from {amount(means['price_before'])} to "
            f"{amount(means['price'])} {per_mwh(scenario)}. Consumers pay {amount(abs(rise))} {per_hour(scenario)} "
            f"{'more' if rise >= 0 else 'less'}."
        ]
        if "price_low" in means:
            lines.append(
                f"The history cannot show how a new owner would act. The price is {amount(means['price_low'])} if it "
                f"takes the price as given, and {amount(means['price_high'])} if it uses all its market power."
            )
        before = self.market.filter(like="_before").rename(columns=lambda name: name.removesuffix("_before"))
        return [*lines, *caveat(before, "Before the change, the"), *caveat(self.market, "After the change, the")]

    def views(self) -> dict[str, pd.DataFrame]:
        means = self.market.mean(numeric_only=True)
        rows = {title: (means[f"{name}_before"], means[name]) for name, title in MEASURES.items()}
        table = pd.DataFrame.from_dict(rows, "index", columns=["before", "after"])
        return {
            "Market": table.assign(change=table["after"] - table["before"]).T.rename_axis("case"),
            "Owners": self.owners,
        }


def study(
    scenario: Scenario,
    found: Estimate | None,
    changes: Changes,
    game: str | None,
    solver: SolverChoice,
    executor: Executor | None,
    progress: Progress | None,
) -> dict[str, Any]:
    """The fields of a `Study`. Without an estimate, the costs are those in suppliers.csv, under this `game`."""
    notes, table = list(found.warnings) if found else warnings_of(scenario), periods_to_bid(scenario)
    note_islands(scenario, notes)
    if found and scenario.forecast is None:
        table = replayable(found._findings.record, notes)[-RECENT:]
        notes.append(f"There is no forecast.csv, so the study is of the last {len(table)} periods of the history.")
    predictor = predictor_of(found._findings) if found else None
    priced, periods = changes.on_periods(scenario, table)
    changed, ranges = at_node(changes.on_fleet(priced)), dict[str, Array]()
    scenario, priced = at_node(scenario), at_node(priced)
    if isinstance(predictor, StepPredictor) or (predictor is None and plays_steps(scenario, game, None)):
        if predictor is None:
            first = at_listed_costs(scenario, table, scenario.suppliers, notes)
            second, prices = _listed_after(changed, periods, changes), first.costs.ravel()
        else:
            is_past, prices = scenario.forecast is None, predictor.record.price
            first = predictor.with_idle_units(table, notes) if is_past else predictor.game(scenario, table, notes)
            second = _steps_after(predictor, scenario, first, priced, changed, periods, changes, notes)
        second, ranges = _with_conduct(first.market, prices, scenario, changed, second, changes, notes)
        before, after = (
            play_steps(s, g, solver, executor, notes)[0] for s, g in ((scenario, first), (changed, second))
        )
    else:
        games = _lines(predictor, scenario, table, notes), _lines(predictor, priced, periods, notes)
        pairs = (scenario, games[0]), (changed, _lines_after(games[1], changed, changes))
        before, after = (play(s, g, "kkt", solver, executor, progress, notes)[0] for s, g in pairs)
    if lacking := list(after.profits.columns[after.profits.isna().any() & (after.dispatch > 0).any()]):
        notes.append(f"No cost is known for {listing(lacking)}, so their profits are left out of their owners'.")

    market = _measures(after).join(_measures(before).add_suffix("_before")).assign(**ranges)
    # Merging owners are shown together before as well, so that the two can be compared.
    owners = _by_owner(after, changed.owners).join(
        _by_owner(before, scenario.owners.map(changes.merged_name)).add_suffix("_before"), how="outer"
    )
    return {
        "scenario": as_given(scenario),
        "warnings": distinct(notes),
        "summary": after.summary | {"changes": changes.words()},
        "market": market,
        "owners": owners[["output_before", "output", "profit_before", "profit"]].sort_values("output", ascending=False),
        "dispatch": after.dispatch,
        "dispatch_before": before.dispatch,
    }


def _lines(predictor: LinePredictor | None, scenario: Scenario, table: pd.DataFrame, notes: list[str]) -> Game:
    return predictor.game(scenario, table, notes) if predictor else known_game(scenario, table, notes)


def _market_after(market: Market, changed: Scenario, table: pd.DataFrame, changes: Changes) -> tuple[Market, Array]:
    """The changed market, in which the old units keep the limits and slopes that they had. And the entrants' costs."""
    count, names = len(market.units), changed.suppliers.index
    if len(market.network.buses) > 1:
        for bus in changed.suppliers["bus"][count:]:
            check_choice("bus", bus, market.network.buses)
    fresh, is_in = market_of(changed, table, []), ~names.isin(changes.retire)
    lower, upper = (
        np.where(is_in, np.hstack([old, new[:, count:]]), 0)
        for old, new in ((market.lower, fresh.lower), (market.upper, fresh.upper))
    )
    after = replace(
        fresh,
        beta=np.append(market.beta, fresh.beta[count:]),
        lower=lower,
        upper=upper,
        loads=market.loads,
        alpha_min=market.alpha_min,
        alpha_max=market.alpha_max,
    )
    require_served(changed, table, after)
    return after, costs_from(changed, table, changed.suppliers[count:], np.arange(len(names)) >= count)[:, count:]


def _lines_after(game: Game, changed: Scenario, changes: Changes) -> Game:
    market, costs = _market_after(game.market, changed, game.table, changes)
    is_known = np.append(game.is_known, np.ones(costs.shape[1], bool))
    return checked(changed, Game(game.table, market, np.hstack([game.costs, costs]), is_known))


def _listed_after(changed: Scenario, periods: pd.DataFrame, changes: Changes) -> StepGame:
    """At the costs in suppliers.csv, and with no impacts yet."""
    remaining, retired = copy(changed), list(changes.retire)
    is_retired = changed.suppliers.index.isin(retired)
    limits = {name: np.where(is_retired, 0, column_of(changed.suppliers, name)) for name in ("p_min", "p_max")}
    remaining.suppliers = changed.suppliers.drop(columns="impact", errors="ignore").assign(**limits)
    if changed.availability is not None:
        remaining.availability = changed.availability.drop(columns=retired, errors="ignore")
    return at_listed_costs(remaining, periods, remaining.suppliers, [])


def _steps_after(
    predictor: StepPredictor,
    scenario: Scenario,
    game: StepGame,
    priced: Scenario,
    changed: Scenario,
    periods: pd.DataFrame,
    changes: Changes,
    notes: list[str],
) -> StepGame:
    """Offers move as their costs do, or where no cost is known as they have moved before."""
    bids, costs = game.bids, predictor.revealed(priced, periods).costs
    revealed = (predictor.levels(priced, periods) - predictor.levels(scenario, game.table))[:, bids.unit]
    shift = np.where(np.isnan(costs), revealed, costs - game.costs)
    is_moved = (drivers_of(priced, periods).values != drivers_of(scenario, game.table).values).any(axis=(0, 2))
    if (
        is_deaf := is_moved & ~bids.totals(1.0 * (shift != 0)).any(axis=0) & predictor.record.is_running.any(axis=0)
    ).any():
        notes.append(
            f"The history does not show how {listing(scenario.suppliers.index[is_deaf])} follow that price, "
            "so their offers stay as they were."
        )

    market, entering = _market_after(replace(game.market, network=network_of(priced)), changed, periods, changes)
    if np.nan_to_num(market.beta).any():
        raise InputError(
            "add: this history is read as steps, which are flat. Leave beta out, and add a row for each step."
        )
    # An entrant's one step is cut in two, which is how steps are told from a line.
    new = np.arange(len(game.market.units), len(market.units)).repeat(2)
    lower, upper, is_first = market.lower[:, new], market.upper[:, new], np.arange(len(new)) % 2 == 0
    middle = (market.origins[:, new] + upper) / 2
    floors = np.where(is_first, np.minimum(lower, middle), np.maximum(lower - middle, 0))
    is_in = ~np.isin(game.market.units, changes.retire)[bids.unit]
    pieces = Offers(
        np.append(bids.unit, new),
        np.hstack([bids.alpha + shift, entering.repeat(2, axis=1)]),
        np.zeros(len(bids.unit) + len(new)),
        np.hstack([bids.lower * is_in, floors]),
        np.hstack([bids.upper * is_in, np.where(is_first, middle, upper - middle)]),
    )
    first = np.append(game.first, len(bids.unit) + np.arange(0, len(new), 2))
    market = replace(market, beta=np.zeros(len(market.units)))
    return StepGame(periods, market, pieces, np.hstack([costs, entering.repeat(2, axis=1)]), first)


def _with_conduct(
    before: Market,
    prices: Array,
    scenario: Scenario,
    changed: Scenario,
    game: StepGame,
    changes: Changes,
    notes: list[str],
) -> tuple[StepGame, dict[str, Array]]:
    """Each owner's impact, and the range of prices that the new owners' conduct leaves open.

    The rivals' slope is taken over the range of these `prices`.
    """
    market, known = game.market, pd.Series(before.impacts, list(before.owners))
    impacts = known.groupby(changes.merged_name).max().reindex(list(market.owners), fill_value=0.0).to_numpy()
    has_new_units = changed.owners != scenario.owners.reindex(changed.owners.index)
    is_new = np.isin(market.owners, changed.owners[has_new_units])
    game = replace(game, market=market.with_impacts(impacts))
    if not is_new.any():
        return game, {}
    notes.append("A merged owner keeps the largest impact of its parties, a buyer its own, and a new owner has none.")
    full = np.maximum(full_impacts(game, prices), impacts)
    low, high = (clear_market(market.with_impacts(np.where(is_new, h, impacts)), game.bids).price for h in (0, full))
    return game, {"price_low": low, "price_high": high}


def _measures(result: Equilibrium) -> pd.DataFrame:
    """Consumers pay the load-weighted price."""
    price, output = result.market["price"], result.dispatch.T.groupby(result.scenario.owners).sum().T
    shares = output.div(output.sum(axis=1), axis=0)
    return pd.DataFrame(
        {
            "price": price,
            "output": output.sum(axis=1),
            "consumer_cost": price * result.market.get("served", result.market["demand"]),
            "hhi": 10_000 * (shares**2).sum(axis=1),
        }
    ).join(result.market[["regret_share", "regret_proven", "status"]])


def _by_owner(result: Equilibrium, owners: pd.Series) -> pd.DataFrame:
    means = pd.DataFrame({"output": result.dispatch.mean(), "profit": result.profits.mean()})
    return means.groupby(owners.rename("owner")).sum(min_count=1)
