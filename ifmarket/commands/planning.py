"""The main job's findings: costs, then bids and offers with their intervals, and how far to trust them."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands import advice, line_advice, step_advice
from ifmarket.commands.bidding import Equilibrium, owner_of
from ifmarket.commands.decision import Decision, decide
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.monitoring import THRESHOLDS, Measures, measure
from ifmarket.commands.result import Result, distinct
from ifmarket.commands.spread import price_spread
from ifmarket.commands.trust import Trust, assess, fit_of
from ifmarket.forecast.predictor import predictor_of
from ifmarket.games.lines.assumed_costs import RECENT
from ifmarket.games.lines.estimation.findings import LineFindings
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.record import replayable
from ifmarket.inputs.periods import label
from ifmarket.inputs.settings import options_for
from ifmarket.market.losses import as_given
from ifmarket.offering.strategy import Strategy
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice

MONITORED = 672


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan(Result):
    """A `Run` without its report."""

    command = "run"
    estimate: Estimate
    equilibrium: Equilibrium
    monitor: Measures
    supplier: str | None
    offers: pd.DataFrame
    bids_low: pd.DataFrame
    bids_high: pd.DataFrame
    fit: pd.DataFrame
    outlook: pd.DataFrame | None
    trust: Trust
    decision: Decision
    _curves: advice.Curves
    _strategy: Strategy | None

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.estimate.tables() | self.equilibrium.tables() | super().tables()

    def headline(self) -> list[str]:
        trust = f"Trust: {self.trust.level}. {' '.join(self.trust.reasons)}"
        lines = [*self.answer(), self.summary["game_reason"]]
        return [trust, *lines] if self.trust.level == "low" else [*lines, trust]

    def answer(self) -> list[str]:
        """What to bid, the price and profit to expect, and whether those rest on an equilibrium."""
        return self.decision.sentences(self.scenario)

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
        if self.outlook is None:
            return views
        peak = result.market["demand"].idxmax()
        offers = self.offers[self.offers.index == peak].set_index("supplier").rename(columns={"mw": "MW"})
        return {
            f"Offers at the highest demand, {label(peak)}": offers,
            **views,
            f"Outlook for {self.supplier}": self.outlook,
        }


def plan(
    found: Estimate,
    supplier: str | None,
    method: str,
    solver: SolverChoice,
    executor: Executor | None,
    progress: Progress | None,
) -> dict[str, Any]:
    """The fields of a `Plan`."""
    estimate, found = found, found._at_node()
    scenario, notes = found.scenario, list(found.warnings)
    findings, predictor, table = found._findings, predictor_of(found._findings), scenario.forecast
    if table is None:
        table = replayable(findings.record, notes)[-RECENT:]
        notes.append(f"There is no forecast.csv, so the bids are for the last {len(table)} periods of the history.")
    if supplier is not None:
        owner_of(scenario, supplier, notes)
    fit = fit_of(found, predictor, progress)
    errors = (fit["price"] - fit["price_day_ahead" if fit["price_day_ahead"].notna().any() else "modelled"]).to_numpy()
    if isinstance(findings, LineFindings):
        advised = line_advice.advise(
            found, findings, table, supplier, errors, method, solver, executor, progress, notes
        )
    else:
        assert isinstance(predictor, StepPredictor)
        advised = step_advice.advise(found, predictor, table, supplier, errors, solver, executor, notes)
    market = advised.equilibrium.market
    market = market.assign(**price_spread(scenario, advised.curves, market["price"].to_numpy(), errors, notes))
    if advised.strategy:
        market = market.join(advised.strategy.periods[["profit_p10", "profit_p90"]])
    advised = replace(advised, equilibrium=replace(advised.equilibrium, market=market))
    screens = options_for("monitor", scenario.settings, THRESHOLDS)
    watched = measure(found, predictor, slice(-MONITORED, None), screens, None, executor)
    played = advised.equilibrium.summary
    settings = found.summary["settings"] | played["settings"] | {"method": found.summary["settings"]["method"]}
    engines = max(found.summary, played, key=lambda summary: summary["engine"] == "pyomo")
    trust = assess(found, advised, fit)
    return {
        "scenario": as_given(scenario),
        "warnings": distinct(notes),
        "summary": found.summary
        | {
            "settings": settings | {"equilibrium": method, "supplier": supplier},
            "solver": engines["solver"],
            "engine": engines["engine"],
            "trust": trust._asdict(),
        },
        "estimate": estimate,
        "equilibrium": advised.equilibrium,
        "monitor": watched,
        "supplier": supplier,
        "offers": advised.offers,
        "bids_low": advised.bids_low,
        "bids_high": advised.bids_high,
        "fit": fit,
        "trust": trust,
        "decision": decide(scenario, advised, fit, supplier),
        "outlook": advised.outlook,
        "_curves": advised.curves,
        "_strategy": advised.strategy,
    }
