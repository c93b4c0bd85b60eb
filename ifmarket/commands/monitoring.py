"""`monitor`: measures of market power."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.estimating import Estimate
from ifmarket.commands.line_measures import line_measures
from ifmarket.commands.result import Result, amount, distinct, per_mwh, record
from ifmarket.commands.step_measures import Screen, step_measures
from ifmarket.errors import listing
from ifmarket.forecast.predictor import Predictor
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.record import Record, replayable
from ifmarket.market.assembly import column_of
from ifmarket.market.losses import as_given, owner_factors
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import SolverChoice, solver_for

THRESHOLDS = {"conduct_share": 0.5, "conduct_amount": 25.0, "impact_share": 0.5, "impact_amount": 25.0}
CAVEATS = {
    "lines": "A screen is not proof of abuse. The costs assume strategic bidding: if suppliers in fact bid their "
    "costs, every markup here is zero. The sensitivity columns span that case.",
    "steps": "A screen is not proof of abuse, and passing one is not proof of innocence. A markup counts here only "
    "if it grows with its owner's output: one that stays the same is read as cost.",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Measures(Result):
    """A `Monitor` without its report."""

    command = "monitor"
    monitor: pd.DataFrame
    owners: pd.DataFrame
    _estimate: Estimate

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
            *self._conduct(),
            self.summary["caveat"],
        ]

    def _conduct(self) -> list[str]:
        if self.summary["game"] == "lines":
            return []
        ranked = self.owners.sort_values("markup", ascending=False, kind="stable")
        groups = ranked.groupby("finding", sort=False).groups
        return [f"{listing(owners, 8)}: {finding}." for finding, owners in groups.items()]

    def views(self) -> dict[str, pd.DataFrame]:
        shown = ["share", "pivotal_share", "conduct_periods", "impact_periods", "withheld"]
        return {"Owners": self.owners.filter([*shown, *self.owners.filter(like="markup")])}


def measure(
    costs: Estimate,
    predictor: Predictor,
    last: slice,
    thresholds: dict[str, Any],
    solver: SolverChoice,
    executor: Executor | None,
) -> Measures:
    given, costs = costs, costs._at_node()
    scenario, findings, notes = costs.scenario, costs._findings, list(costs.warnings)
    chosen, table = solver_for("clear", scenario.settings, solver), replayable(findings.record, notes)[last]
    periods, owners = _structure(findings.record, table)
    exceeds = screen_of(thresholds)
    if costs.costs["cost"].isna().all():
        measures = {}
    elif isinstance(predictor, StepPredictor):
        measures = step_measures(predictor, costs.conduct, table, exceeds, chosen, executor, notes)
    else:
        measures = line_measures(predictor, costs.sensitivity, table, exceeds, chosen, executor, notes)
    for name, value in measures.items():
        (periods if name.startswith(("competitive_price", "lerner")) else owners)[name] = value
    for name in owners.filter(like="markup").columns:
        owners[name] *= owner_factors(scenario)
    owners = owners.join(costs.conduct.drop(columns="markup"))
    first = ["hhi", "rsi", "competitive_price", "lerner"]
    return Measures(
        scenario=as_given(scenario),
        warnings=distinct(notes),
        summary=record(scenario, chosen, **thresholds) | {"caveat": CAVEATS[costs.game], "game": costs.game},
        monitor=periods.reindex(columns=[*first, *periods.columns.difference(first, sort=False)]),
        owners=owners,
        _estimate=given,
    )


def _structure(history: Record, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Concentration and who is pivotal, which need no costs."""
    rows = history.market.periods.get_indexer(table.index)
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


def screen_of(thresholds: dict[str, float]) -> Screen:
    """The test of whether a bid or a price exceeds its reference by more than the "conduct" or "impact" limit."""

    def exceeds(test: str, value: Array, reference: Array) -> Array:
        allowed = np.minimum(thresholds[f"{test}_share"] * np.abs(reference), thresholds[f"{test}_amount"])
        return value - reference > allowed + 1e-9

    return exceeds
