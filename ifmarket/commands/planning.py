"""The main job's findings: costs, then bids and offers with their intervals, and how far to trust them."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands import advice, line_advice, step_advice
from ifmarket.commands.bidding import Equilibrium, owner_of
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.monitoring import THRESHOLDS, Monitor, measure
from ifmarket.commands.result import Result, amount, distinct, per_hour, per_mwh
from ifmarket.commands.trust import Trust, assess, fit_of
from ifmarket.estimation.lines.findings import LineFindings
from ifmarket.forecast.predictor import predictor_of
from ifmarket.forecast.stand_ins import RECENT
from ifmarket.forecast.step_predictor import StepPredictor
from ifmarket.history.record import replayable
from ifmarket.inputs.settings import options_for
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
    _curves: advice.Curves

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.estimate.tables() | self.equilibrium.tables() | super().tables()

    def headline(self) -> list[str]:
        return [
            *self.answer(),
            self.summary["game_reason"],
            f"Trust: {self.trust.level}. {' '.join(self.trust.reasons)}",
        ]

    def answer(self) -> list[str]:
        """What to bid, and the price and profit to expect."""
        market, scenario = self.equilibrium.market, self.scenario
        price, low, high = (amount(market[name].mean()) for name in ("price", "price_low", "price_high"))
        which = f"{'forecast' if scenario.forecast is not None else 'latest past'} period{'s' * (len(market) > 1)}"
        span = f" Error in the costs alone would put it between {low} and {high}." * (low != high)
        lines = [f"Expect a mean price of {price} {per_mwh(scenario)} over the {len(market):,} {which}.{span}"]
        if scenario.forecast is None:
            lines[0] += f" It really was {amount(self.fit['price'][market.index].mean())}."
        if self.outlook is None:
            profit = self.equilibrium.profits.sum(axis=1).mean()
            return [
                *lines,
                (
                    "At the equilibrium bids, in offers.csv, the suppliers that have a cost together earn "
                    f"{amount(profit)} {per_hour(scenario)}."
                ),
            ]
        profit, change = self.outlook["profit"], self.outlook["change"]
        worst, gain = str(change.drop(advice.AT_COST).idxmin()), -change[advice.AT_COST]
        markup = (self.equilibrium.bids - self._curves.costs)[self.offers["supplier"].unique()].to_numpy().mean()
        offer = f"{amount(abs(markup))} {per_mwh(scenario)} {'above' if markup >= 0 else 'below'} cost on average"
        earns = f"That earns {amount(profit[advice.EXPECTED])} {per_hour(scenario)}"
        risk = (
            f"The worst case tried, in which {worst}, leaves {amount(profit[worst])}."
            if change[worst] < 0
            else "No case tried earns less."
        )
        owner = scenario.owners[self.offers["supplier"].iloc[0]]
        if self.estimate.conduct.at[owner, "impact"] == 0:
            taker = f"{self.supplier} shows no price impact, so offers.csv has its cost above each minimum load."
            return [taker, *lines, f"{earns}. {risk}"]
        return [
            f"{self.supplier} should offer {offer}, as in offers.csv.",
            *lines,
            f"{earns}, {amount(abs(gain))} {'more' if gain >= 0 else 'less'} than bidding at cost. {risk}",
        ]

    def views(self) -> dict[str, pd.DataFrame]:
        result, costs = self.equilibrium, self.estimate.costs
        ahead = self._curves.costs.mean(axis=0)
        table = costs[["status", "marginal_cost", "marginal_cost_low", "marginal_cost_high"]].assign(
            cost_ahead=ahead,
            bid=result.bids.mean().where(~np.isnan(ahead)),
            output=result.dispatch.mean(),
            profit=result.profits.mean(),
            note=costs["note"],
        )
        if self.estimate.game == "steps":
            table = table.sort_values("marginal_cost", kind="stable")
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
    findings, predictor, table = found._findings, predictor_of(found._findings), scenario.forecast
    if table is None:
        table = replayable(findings.record, notes)[-RECENT:]
        notes.append(f"There is no forecast.csv, so the bids are for the last {len(table)} periods of the history.")
    if supplier is not None:
        owner_of(scenario, supplier, notes)
    if isinstance(findings, LineFindings):
        advised = line_advice.advise(found, findings, table, supplier, method, solver, executor, progress, notes)
    else:
        assert isinstance(predictor, StepPredictor)
        advised = step_advice.advise(found, predictor, table, supplier, solver, executor, notes)
    screens = options_for("monitor", scenario.settings, THRESHOLDS)
    watched = measure(found, predictor, slice(-MONITORED, None), screens, None, executor)
    played = advised.equilibrium.summary
    settings = found.summary["settings"] | played["settings"] | {"method": found.summary["settings"]["method"]}
    engines = max(found.summary, played, key=lambda summary: summary["engine"] == "pyomo")
    fit = fit_of(found, predictor, progress)
    trust = assess(found, advised, fit)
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
        "equilibrium": advised.equilibrium,
        "monitor": watched,
        "supplier": supplier,
        "offers": advised.offers,
        "bids_low": advised.bids_low,
        "bids_high": advised.bids_high,
        "fit": fit,
        "trust": trust,
        "outlook": advised.outlook,
        "_curves": advised.curves,
    }
