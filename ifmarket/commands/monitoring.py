"""`monitor`: measures of market power."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.estimating import Estimate, estimate
from ifmarket.commands.result import Result, amount, distinct, per_mwh, record
from ifmarket.estimation.fitted_game import fitted_game, past_bids, replayable
from ifmarket.estimation.history import History
from ifmarket.estimation.limits import State
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.settings import options_for
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.game import Game
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import SolverChoice, solver_for

THRESHOLDS = {"conduct_share": 0.5, "conduct_amount": 25.0, "impact_share": 0.5, "impact_amount": 25.0}
CAVEAT = (
    "A screen is not proof of abuse. The costs assume strategic bidding: if suppliers in fact bid their costs, "
    "every markup here is zero. The sensitivity columns span that case."
)
# Each other reading of the costs, with the suffix of the markups and Lerner indices that it gives.
ENDS = {
    "cost_high": "low",
    "cost_low": "high",
    "sensitivity_high": "sensitivity_low",
    "sensitivity_low": "sensitivity_high",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Monitor(Result):
    """`monitor` has a row for each period, and `owners` one for each owner."""

    command = "monitor"
    monitor: pd.DataFrame
    owners: pd.DataFrame

    def headline(self) -> list[str]:
        mean, pivotal = self.monitor.mean(numeric_only=True), (self.monitor["pivotal"] != "").mean()
        supply = (
            "Capacity is not known." if np.isnan(mean["rsi"]) else f"An owner was pivotal in {pivotal:.0%} of them."
        )
        return [
            f"Over {len(self.monitor):,} periods the mean HHI is {mean['hhi']:,.0f}. {supply} The price averaged "
            f"{amount(mean['price'])} {per_mwh(self.scenario)}, against {amount(mean['competitive_price'])} had everyone bid its estimated cost.",
            CAVEAT,
        ]

    def views(self) -> dict[str, pd.DataFrame]:
        return {
            "Owners": self.owners.drop(columns=self.owners.filter(regex="withheld_.+_|withheld_(low|high)").columns)
        }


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
    given = dict(zip(THRESHOLDS, (conduct_share, conduct_amount, impact_share, impact_amount), strict=True))
    thresholds = options_for("monitor", scenario.settings, THRESHOLDS, **given)
    costs = costs or estimate(scenario, solver=solver, executor=executor)
    return measure(costs, slice(None), thresholds, solver, executor)


def measure(
    costs: Estimate, last: slice, thresholds: dict[str, Any], solver: SolverChoice, executor: Executor | None
) -> Monitor:
    scenario, history, notes = costs.scenario, costs._fitted.evidence.history, list(costs.warnings)
    chosen = solver_for("clear", scenario.settings, solver)
    game = fitted_game(scenario, replayable(history, notes)[last], costs.costs, notes, history)
    market, rows = game.market, history.market.periods.get_indexer(game.table.index)
    price, dispatch = history.price[rows], history.dispatch[rows]
    is_bid = (history.state[rows] == State.MARGINAL) & game.is_known & ~np.isnan(history.bids[rows])
    periods, owners = _structure(history, game, rows)

    for column, end in {"cost": "", **ENDS}.items():
        cost = game.costs + np.nan_to_num(column_of(costs.costs, column) - column_of(costs.costs, "cost"))
        outcome, suffix = clear_market(market, cost, chosen, executor), f"_{end}" * bool(end)
        periods["competitive_price" + column.replace("cost", "").replace("sensitivity", "_sensitivity")] = outcome.price
        periods["lerner" + suffix] = np.divide(
            price - outcome.price, price, out=np.full(len(price), np.nan), where=price > 0
        )
        with np.errstate(invalid="ignore"):
            total = (history.bids[rows] - cost).sum(axis=0, where=is_bid) @ market.holdings
            owners["markup" + suffix] = total / (is_bid.sum(axis=0) @ market.holdings)
        withheld = np.nan_to_num(outcome.dispatch - dispatch).mean(axis=0) @ market.holdings
        owners[f"withheld{suffix or '_mw'}"] = np.where(game.is_known @ market.holdings, withheld, np.nan)
    for name in ("withheld", "withheld_sensitivity"):  # lower costs for all can move an owner's output either way
        ends = owners[["withheld_mw", f"{name}_low", f"{name}_high"]]
        owners[f"{name}_low"], owners[f"{name}_high"] = ends.min(axis=1), ends.max(axis=1)

    owners["conduct_periods"], owners["impact_periods"] = _screen(history, game, rows, thresholds)
    first = ["hhi", "rsi", "competitive_price", "lerner"]
    return Monitor(
        scenario=scenario,
        warnings=distinct(notes),
        summary=record(scenario, chosen, **thresholds) | {"caveat": CAVEAT},
        monitor=periods[[*first, *periods.columns.drop(first)]],
        owners=owners[
            [
                "share",
                "pivotal_share",
                *owners.filter(like="markup"),
                *owners.filter(like="withheld"),
                "conduct_periods",
                "impact_periods",
            ]
        ],
    )


def _structure(history: History, game: Game, rows: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Concentration and who is pivotal, which need no costs."""
    market, price = game.market, history.price[rows]
    output = np.maximum(history.dispatch[rows], 0) @ market.holdings
    available = history.market.upper[rows]
    available = np.where(np.isfinite(available), available, column_of(history.units, "p_max")) @ market.holdings
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = output / output.sum(axis=1, keepdims=True)
        without = (available.sum(axis=1, keepdims=True) - available) / (market.demand - market.demand_slope * price)[
            :, None
        ]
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
