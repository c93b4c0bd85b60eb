"""`monitor`: measures of market power."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.estimating import Estimate, estimate
from ifmarket.commands.result import Result, amount, distinct, per_mwh, record
from ifmarket.estimation.fitted_game import fitted_game, past_bids, replayable
from ifmarket.estimation.history import History
from ifmarket.estimation.limits import State
from ifmarket.estimation.sensitivity import SLOPE_FACTORS
from ifmarket.inputs.scenario import Scenario, check_scenario
from ifmarket.inputs.settings import options_for
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.game import Game
from ifmarket.market.state import Outcome
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import Solver, SolverChoice, solver_for

THRESHOLDS = {"conduct_share": 0.5, "conduct_amount": 25.0, "impact_share": 0.5, "impact_amount": 25.0}
CAVEAT = (
    "A screen is not proof of abuse. The costs assume strategic bidding: if suppliers in fact bid their costs, "
    "every markup here is zero. The sensitivity columns span that case."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Monitor(Result):
    """`monitor` has a row for each period, and `owners` one for each owner."""

    command = "monitor"
    monitor: pd.DataFrame
    owners: pd.DataFrame

    def headline(self) -> list[str]:
        mean, pivotal = self.monitor.select_dtypes("number").mean(), (self.monitor["pivotal"] != "").mean()
        supply = (
            "Capacity is not known." if np.isnan(mean["rsi"]) else f"An owner was pivotal in {pivotal:.0%} of them."
        )
        rival = (
            "No cost could be estimated to compare it with."
            if np.isnan(mean["competitive_price"])
            else f"It would have been {amount(mean['competitive_price'])} had everyone bid its estimated cost."
        )
        return [
            f"Over {len(self.monitor):,} periods the mean HHI is {mean['hhi']:,.0f}. {supply} The price averaged "
            f"{amount(mean['price'])} {per_mwh(self.scenario)}. {rival}",
            CAVEAT,
        ]

    def views(self) -> dict[str, pd.DataFrame]:
        shown = ["share", "pivotal_share", "conduct_periods", "impact_periods", "withheld"]
        return {"Owners": self.owners.filter([*shown, *self.owners.filter(like="markup")])}


def monitor(
    scenario: Scenario,
    *,
    costs: Estimate | None = None,
    conduct_share: float | None = None,
    conduct_amount: float | None = None,
    impact_share: float | None = None,
    impact_amount: float | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
) -> Monitor:
    """Measure market power in each past period, at `costs` or else at the default estimate.

    A bid fails the conduct screen if it exceeds cost by the share or by the amount, whichever is less. Its owner
    fails the impact screen if bidding at cost would have lowered the price by the impact share or amount.
    """
    check_scenario(scenario)
    given = dict(zip(THRESHOLDS, (conduct_share, conduct_amount, impact_share, impact_amount), strict=True))
    thresholds = options_for("monitor", scenario.settings, THRESHOLDS, **given)
    costs = costs or estimate(scenario, solver=solver, executor=executor)
    return measure(costs, slice(None), thresholds, solver, executor)


def measure(
    costs: Estimate, last: slice, thresholds: dict[str, Any], solver: SolverChoice, executor: Executor | None
) -> Monitor:
    scenario, history, notes = costs.scenario, costs._fitted.evidence.history, list(costs.warnings)
    chosen, table = solver_for("clear", scenario.settings, solver), replayable(history, notes)[last]
    rows = history.market.periods.get_indexer(table.index)
    periods, owners = _structure(history, table, rows)
    if costs.costs["cost"].notna().any():
        game = fitted_game(scenario, table, costs.costs, notes, history)
        for name, value in _with_ranges(costs, game, rows, chosen, executor).items():
            (periods if name.startswith(("competitive_price", "lerner")) else owners)[name] = value
        owners["conduct_periods"], owners["impact_periods"] = _screen(history, game, rows, thresholds)
    first = ["hhi", "rsi", "competitive_price", "lerner"]
    return Monitor(
        scenario=scenario,
        warnings=distinct(notes),
        summary=record(scenario, chosen, **thresholds) | {"caveat": CAVEAT},
        monitor=periods.reindex(columns=[*first, *periods.columns.difference(first, sort=False)]),
        owners=owners,
    )


def _with_ranges(
    costs: Estimate, game: Game, rows: Array, solver: Solver | None, executor: Executor | None
) -> dict[str, Array]:
    """The measures that rest on costs, each with its range over the intervals and over the sensitivity."""
    history, table = costs._fitted.evidence.history, costs.costs
    # A unit with only bounds has a stand-in. Its ends are those bounds, or the stand-in where a bound is missing.
    level = table["cost"].fillna(pd.Series(game.costs.mean(axis=0), table.index))

    def at(levels: pd.Series, game: Game = game) -> tuple[Game, Outcome]:
        shift = (levels - level).fillna(0).to_numpy()
        market = replace(game.market, beta=game.market.beta * SLOPE_FACTORS.get(str(levels.name), 1))
        other = replace(game, market=market, costs=game.costs + shift)
        return other, clear_market(market, other.costs, solver, executor)

    def crossed(other: Game, outcome: Outcome) -> tuple[Game, Outcome]:
        """What each unit would sell with its own cost at one end, and the price at the other."""
        market = other.market
        output = (outcome.unit_price - other.costs) / np.maximum(market.beta, 1e-12)
        return other, replace(outcome, dispatch=np.clip(output, market.lower, market.upper))

    cheapest, dearest = _released(history, table, game, rows)
    low, high = at(table["cost_low"], cheapest), at(table["cost_high"].where(table["cost_low"].notna()), dearest)
    cases = {
        "": [crossed(low[0], high[1]), crossed(high[0], low[1])],
        "_sensitivity": (at(levels) for _, levels in costs.sensitivity.items()),
    }
    central = _against_competition(history, rows, *at(level))
    others = {kind: [_against_competition(history, rows, *case) for case in group] for kind, group in cases.items()}
    measures = {}
    for name, value in central.items():
        measures[name] = value
        for kind, readings in others.items():
            values = np.array([value, *(reading[name] for reading in readings)])
            measures |= {f"{name}{kind}_low": values.min(axis=0), f"{name}{kind}_high": values.max(axis=0)}
    return measures


def _released(history: History, table: pd.DataFrame, game: Game, rows: Array) -> tuple[Game, Game]:
    """A unit with only an upper bound is held at its past output. Here it bids as the cheapest, or at that bound."""
    is_held, past = (table["cost_low"].isna() & table["cost_high"].notna()).to_numpy(), history.market
    capacity = np.fmin(past.upper[rows], np.fmax.reduce(history.dispatch))
    lower = np.where(is_held, np.minimum(game.market.lower, past.lower[rows]), game.market.lower)
    upper = np.where(is_held, np.fmax(game.market.upper, capacity), game.market.upper)
    market = replace(game.market, lower=lower, upper=upper)
    known = game.costs[:, game.is_known].mean(axis=1, keepdims=True)
    ends = min(game.costs.min(), 0), table["cost_high"].to_numpy() + known - known.mean()
    cheapest, dearest = (replace(game, market=market, costs=np.where(is_held, end, game.costs)) for end in ends)
    return cheapest, dearest


def _against_competition(history: History, rows: Array, game: Game, competitive: Outcome) -> dict[str, Array]:
    """The measures that rest on costs. A markup is the mean over the periods in which the unit was marginal."""
    market, price, dispatch = game.market, history.price[rows], history.dispatch[rows]
    markups = history.unit_price[rows] - market.beta * dispatch - game.costs
    is_shown = (history.state[rows] == State.MARGINAL) & game.is_known & ~np.isnan(markups)
    withheld = np.nan_to_num(competitive.dispatch - dispatch).mean(axis=0) @ market.holdings
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "competitive_price": competitive.price,
            "lerner": np.where(price > 0, 1 - competitive.price / price, np.nan),
            "markup": markups.sum(axis=0, where=is_shown) @ market.holdings / (is_shown.sum(axis=0) @ market.holdings),
            "withheld": np.where(game.is_known @ market.holdings, withheld, np.nan),
        }


def _structure(history: History, table: pd.DataFrame, rows: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Concentration and who is pivotal, which need no costs."""
    market, price = history.market.take(rows), history.price[rows]
    served = table["demand"].to_numpy() - market.demand_slope * price
    output = np.maximum(history.dispatch[rows], 0) @ market.holdings
    available = np.where(np.isfinite(market.upper), market.upper, column_of(history.units, "p_max")) @ market.holdings
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = output / output.sum(axis=1, keepdims=True)
        without = (available.sum(axis=1, keepdims=True) - available) / served[:, None]
    names = np.array(market.owners)
    periods = {
        "hhi": 10_000 * (shares**2).sum(axis=1),
        "rsi": without.min(axis=1),
        "pivotal": ["; ".join(names[row]) for row in without < 1],
        "price": price,
    }
    total = np.nansum(output, axis=0)
    owners = {
        "share": total / total.sum(),
        "pivotal_share": np.where(np.isnan(without).all(), np.nan, (without < 1).mean(axis=0)),
    }
    return pd.DataFrame(periods, market.periods), pd.DataFrame(owners, pd.Index(market.owners, name="owner"))


def _screen(history: History, game: Game, rows: Array, thresholds: dict[str, Any]) -> tuple[Array, Array]:
    """For each owner, the periods in which it fails the conduct screen, and those in which it fails both."""
    market, bids = game.market, past_bids(history, game)

    def exceeds(test: str, value: Array, reference: Array) -> Array:
        return (
            value - reference
            > np.minimum(thresholds[f"{test}_share"] * np.abs(reference), thresholds[f"{test}_amount"]) + 1e-9
        )

    # A unit that held back bid at least the price at which it did so.
    could_sell_more = np.isin(history.state[rows], [State.MARGINAL, State.OFF, State.AT_MINIMUM]) & (
        market.upper > market.lower
    )
    fails = (exceeds("conduct", history.bids[rows], game.costs) & could_sell_more & game.is_known) @ market.holdings > 0
    impact, as_bid = np.zeros(len(market.owners), int), clear_market(market, bids)
    for owner in np.flatnonzero(fails.any(axis=0)):
        periods = np.flatnonzero(fails[:, owner])
        at_cost = np.where(market.owner == owner, game.costs, bids)[periods]
        mitigated = clear_market(market.take(periods), at_cost, near=as_bid.take(periods))
        impact[owner] = exceeds("impact", as_bid.price[periods], mitigated.price).sum()
    return fails.sum(axis=0), impact
