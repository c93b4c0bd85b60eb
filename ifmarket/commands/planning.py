"""The main job's findings: costs, then bids and offers with their intervals, and how far to trust them."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands import advising
from ifmarket.commands.bidding import Equilibrium, game_for, owner_of, play
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.monitoring import THRESHOLDS, Monitor, measure
from ifmarket.commands.replaying import replay
from ifmarket.commands.result import Result, amount, distinct, per_hour, per_mwh
from ifmarket.commands.trust import Trust, assess
from ifmarket.errors import InputError, listing
from ifmarket.estimation.fitted_game import replayable
from ifmarket.estimation.regression import margin
from ifmarket.estimation.stand_ins import RECENT
from ifmarket.inputs.settings import options_for
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import drivers_of
from ifmarket.market.game import Game
from ifmarket.market.offers import steps_of
from ifmarket.market.state import Outcome
from ifmarket.market.stationary import passed_on
from ifmarket.models.data import Array
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice

MONITORED = 672


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan(Result):
    """A `Run` without its report."""

    command = "run"
    estimate: Estimate
    equilibrium: Equilibrium
    monitor: Monitor
    supplier: str | None
    offers: pd.DataFrame
    bids_low: pd.DataFrame
    bids_high: pd.DataFrame
    fit: pd.DataFrame
    outlook: pd.DataFrame | None
    trust: Trust
    _game: Game

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.estimate.tables() | self.equilibrium.tables() | super().tables()

    def headline(self) -> list[str]:
        return [*self.answer(), f"Trust: {self.trust.level}. {' '.join(self.trust.reasons)}"]

    def answer(self) -> list[str]:
        """What to bid, and the price and profit to expect."""
        market, scenario = self.equilibrium.market, self.scenario
        price, low, high = (amount(market[name].mean()) for name in ("price", "price_low", "price_high"))
        which = f"{'forecast' if scenario.forecast is not None else 'latest past'} period{'s' * (len(market) > 1)}"
        span = f" Error in the costs alone would put it between {low} and {high}." * (low != high)
        lines = [f"Expect a mean price of {price} {per_mwh(scenario)} over the {len(market):,} {which}.{span}"]
        if self.outlook is None:
            profit = self.equilibrium.profits.sum(axis=1).mean()
            return [
                *lines,
                (
                    "At the equilibrium bids, in offers.csv, suppliers together earn "
                    f"{amount(profit)} {per_hour(scenario)}."
                ),
            ]
        profit, change = self.outlook["profit"], self.outlook["change"]
        worst, gain = str(change.drop(advising.AT_COST).idxmin()), -change[advising.AT_COST]
        markup = (self.equilibrium.bids - self._game.costs)[self.offers["supplier"].unique()].to_numpy().mean()
        risk = (
            f"The worst case tried, in which {worst}, leaves {amount(profit[worst])}."
            if change[worst] < 0
            else "No case tried earns less."
        )
        return [
            (
                f"{self.supplier} should offer {amount(abs(markup))} {per_mwh(scenario)} "
                f"{'above' if markup >= 0 else 'below'} cost on average, as in offers.csv."
            ),
            *lines,
            (
                f"That earns {amount(profit[advising.EXPECTED])} {per_hour(scenario)}, {amount(abs(gain))} "
                f"{'more' if gain >= 0 else 'less'} than bidding at cost. {risk}"
            ),
        ]

    def views(self) -> dict[str, pd.DataFrame]:
        result, game = self.equilibrium, self._game
        table = self.estimate.costs[["status", "cost", "cost_low", "cost_high", "sensitivity_low", "sensitivity_high"]]
        table = table.assign(
            cost_ahead=np.where(game.is_known, game.costs.mean(axis=0), np.nan),
            bid=result.bids.mean().where(game.is_known),
            output=result.dispatch.mean(),
            profit=result.profits.mean(),
            note=self.estimate.costs["note"],
        )
        views = {"Costs in the history; then means over the periods bid for": table}
        return views if self.outlook is None else views | {f"Outlook for {self.supplier}": self.outlook}


def plan(
    found: Estimate,
    supplier: str | None,
    method: str,
    solver: SolverChoice,
    executor: Executor | None,
    progress: Progress | None,
) -> dict[str, Any]:
    """The fields of a `Plan`."""
    scenario, notes = found.scenario, list(found.warnings)
    table = scenario.forecast
    if table is None:
        table = replayable(found._fitted.evidence.history, notes)[-RECENT:]
        notes.append(f"There is no forecast.csv, so the bids are for the last {len(table)} periods of the history.")
    units, used, is_at_odds = list(scenario.suppliers.index), found, False
    if supplier is not None:
        owner_of(scenario, supplier, notes)
        units = scenario.units_of(supplier)
        used = replace(found, costs=advising.with_own_costs(found, units, notes))
        is_at_odds = advising.is_at_odds(found, used, notes)
    game = game_for(scenario, table, used, notes)
    offered = [name for name in units if pd.notna(used.costs.at[name, "theta1"])]
    if not offered:
        raise InputError(f"The history gives no cost for {listing(units)}. Give theta1 in suppliers.csv to get offers.")
    if supplier is not None and (lacking := [name for name in units if name not in offered]):
        notes.append(
            f"offers.csv has no offers for {listing(lacking)}. Give their theta1 in suppliers.csv to get some."
        )
    result, outcome = play(scenario, game, method, solver, executor, progress, notes)
    bids = result.bids.to_numpy()
    bid_margin, price_margin = _margins(used, game, bids, outcome)
    market = result.market.assign(price_low=outcome.price - price_margin, price_high=outcome.price + price_margin)
    offers = steps_of(game.market, bids, outcome.dispatch, offered)
    watched = measure(
        found, slice(-MONITORED, None), options_for("monitor", scenario.settings, THRESHOLDS), None, executor
    )
    settings = found.summary["settings"] | result.summary["settings"] | {"method": found.summary["settings"]["method"]}
    engines = max(found.summary, result.summary, key=lambda summary: summary["engine"] == "pyomo")
    fit = replay(found)
    trust = assess(found, game, result, fit, is_at_odds)
    return {
        "scenario": scenario,
        "warnings": distinct(notes),
        "summary": found.summary
        | {
            "settings": settings | {"equilibrium": method, "supplier": supplier},
            "solver": engines["solver"],
            "engine": engines["engine"],
            "trust": trust._asdict(),
        },
        "estimate": found,
        "equilibrium": replace(result, market=market),
        "monitor": watched,
        "supplier": supplier,
        "offers": offers,
        "bids_low": (result.bids - bid_margin).clip(lower=game.market.alpha_min),
        "bids_high": (result.bids + bid_margin).clip(upper=game.market.alpha_max),
        "fit": fit,
        "trust": trust,
        "outlook": None
        if supplier is None or offers.empty
        else advising.outlook(used, game, bids, outcome, offers, offered),
        "_game": game,
    }


def _margins(found: Estimate, game: Game, bids: Array, outcome: Outcome) -> tuple[Array, Array]:
    """Half the 95% intervals of bids and price, from each joint deviation of the costs passed through the game."""
    drivers, is_estimated = (
        drivers_of(found.scenario, game.table),
        found.costs["cost_low"].notna().to_numpy() & game.is_known,
    )
    deviations = [deviation * is_estimated[:, None] for deviation in found._fitted.deviations if deviation.any()]
    moved = passed_on(game.market, bids, outcome, map(drivers.costs, deviations))
    prices = [clear_market(game.market, other, near=outcome).price for other in moved]
    return margin([bids * 0, *(other - bids for other in moved)]), margin(
        [outcome.price * 0, *(price - outcome.price for price in prices)]
    )
