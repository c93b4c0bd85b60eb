"""`estimate`: costs from the history."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.result import Result, distinct, record
from ifmarket.errors import check_choice, counted, listing
from ifmarket.estimation import estimators, guarantees
from ifmarket.estimation.fitted import Fitted, tabulate
from ifmarket.estimation.history import read_history
from ifmarket.estimation.problem import Problem, pose
from ifmarket.estimation.search import Search, random_search, solve_once
from ifmarket.estimation.sensitivity import CAUSES, misfits, sensitivity
from ifmarket.estimation.slopes import estimate_slopes
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.inputs.settings import options_for
from ifmarket.models.data import Array
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice, solver_for

DIRECT = {
    "auto": estimators.least_squares,
    "inverse-lp": solve_once,
    "least-squares": estimators.least_squares,
    "minimax": estimators.minimax,
    "robust": estimators.robust,
}
METHODS = (*DIRECT, "random-search")
DEFAULTS = {
    "method": "auto",
    "seed": 0,
    "max_iter": 1000,
    "tolerance": 1e-3,
    "train_share": 0.5,
    "slopes": "estimate",
    "bounds": {},
}
DELTA = 0.1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Result):
    """`costs` by supplier, their `sensitivity` to what was assumed, and the periods `set_aside`, by reason.

    `search` has a row for each iteration of the random search, and is None for the other methods.
    """

    command = "estimate"
    costs: pd.DataFrame
    sensitivity: pd.DataFrame
    set_aside: pd.DataFrame
    search: pd.DataFrame | None
    _fitted: Fitted

    @property
    def implied_costs(self) -> pd.DataFrame:
        """The cost that each past bid implies, empty where the bid was set aside."""
        evidence = self._fitted.evidence
        return evidence.history.market.by_unit(np.where(evidence.is_usable, evidence.implied, np.nan))

    def headline(self) -> list[str]:
        counts = ", ".join(f"{count} {status}" for status, count in self.costs["status"].value_counts().items())
        lines = [
            f"Costs of {counted(len(self.costs), 'supplier')} from {len(self.scenario.market):,} periods: {counts}."
        ]
        if aside := self.summary["set_aside"]:
            lines.append("Observations set aside: " + "; ".join(f"{n:,} {reason}" for reason, n in aside.items()) + ".")
        if "error_percent" in self.summary:
            lines.append(
                f"Against the known costs, the coefficients are off by {self.summary['error_percent']:.2f}% on average."
            )
        if self.search is not None:
            best, promise = self.search["discrepancy"].min(), self.summary["guarantees"]
            lines.append(
                f"The best of {counted(len(self.search), 'iteration')} has a validation discrepancy of {best:.3g}."
            )
            lines.append(
                f"Theorem 4.1 gives eta = {promise['eta']:.3g} at delta = {DELTA}; 95% confidence needs "
                f"{promise['periods_needed']:,} training periods. Theorem 5.1 then bounds the search at "
                f"{promise['iterations_needed']:,} iterations. {promise['assumptions']}"
            )
        return lines

    def views(self) -> dict[str, pd.DataFrame]:
        columns = ["status", "cost", "cost_low", "cost_high", "sensitivity_low", "sensitivity_high", "theta1", "theta2"]
        return {"Costs": self.costs[[*columns, "beta", "beta_source", "n_marginal", "note"]]}


def posed(scenario: Scenario, options: Mapping[str, Any], notes: list[str]) -> tuple[Problem, Array]:
    """The estimation problem, and the deviations of the slopes that it rests on."""
    check_choice("estimation method", options["method"], METHODS)
    slopes = estimate_slopes(read_history(scenario, notes), notes, options["slopes"] == "estimate")
    return pose(slopes.evidence, options["method"], options["bounds"]), slopes.deviations


def estimate(
    scenario: Scenario,
    *,
    method: str | None = None,
    seed: int | None = None,
    max_iter: int | None = None,
    tolerance: float | None = None,
    train_share: float | None = None,
    slopes: str | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate each supplier's cost from the history. Options left as None come from `[estimate]`, or their defaults.

    `bounds` maps "theta2", or "name.theta2" for a supplier, owner or fuel, to (low, high).
    """
    given = {"method": method, "seed": seed, "max_iter": max_iter, "tolerance": tolerance, "train_share": train_share}
    notes, chosen = warnings_of(scenario), solver_for("estimate", scenario.settings, solver)
    options = options_for("estimate", scenario.settings, DEFAULTS, **given, slopes=slopes, bounds=bounds)
    problem, slope_deviations = posed(scenario, options, notes)
    market, search = problem.evidence.history.market, None
    if not problem.units:
        theta = np.zeros(problem.is_fitted.shape)
    elif options["method"] == "random-search":
        limits = (options[name] for name in ("seed", "max_iter", "tolerance", "train_share"))
        search = random_search(problem, *limits, chosen, executor, progress)  # type: ignore[call-arg]
        theta = search.thetas[search.best]
    else:
        theta = DIRECT[options["method"]](problem, chosen)

    fitted = tabulate(problem, theta, slope_deviations, notes)
    others = sensitivity(problem, fitted.table["cost"].to_numpy())
    ends = others.assign(own=fitted.table["cost"])
    costs = fitted.table.assign(sensitivity_low=ends.min(axis=1), sensitivity_high=ends.max(axis=1))
    costs["note"] = costs.pop("note")
    for sign, names in (misfit := misfits(problem, theta)).items():
        notes.append(f"The model does not fit {listing(names)}: {sign}. {CAUSES[sign]}")
        costs.loc[names, "note"] = (costs.loc[names, "note"] + f"; {sign}").str.removeprefix("; ")
    notes += _cautions(problem, costs, search)
    set_aside = problem.evidence.set_aside.assign(
        outlier=(problem.evidence.is_usable & ~problem.is_observed).sum(axis=0) * problem.is_fitted[:, 0]
    )
    engine = {"minimax": "pyomo", "inverse-lp": "highs", "random-search": "highs"}.get(options["method"], "closed-form")
    summary = record(scenario, chosen, engine, **options, alpha_min=market.alpha_min, alpha_max=market.alpha_max)
    summary["set_aside"] = {reason: int(count) for reason, count in set_aside.sum().items() if count}
    summary["misfit"] = misfit
    summary |= _score(scenario, costs) | ({} if search is None else _search_summary(problem, search))
    return Estimate(
        scenario=scenario,
        warnings=distinct(notes),
        summary=summary,
        costs=costs,
        sensitivity=others,
        set_aside=set_aside,
        search=None if search is None else _search_table(search),
        _fitted=replace(fitted, table=costs),
    )


def _cautions(problem: Problem, costs: pd.DataFrame, search: Search | None) -> list[str]:
    notes = []
    if not problem.units:
        notes.append(
            "No supplier was marginal in enough usable periods, so no cost was estimated. See the notes in costs.csv."
        )
    elif not problem.evidence.history.drivers.columns[:, 1].any():
        notes.append(
            "There is no fuel_price, so each cost is one level, and holds only while fuel prices stay as they were."
        )
    is_erratic = (problem.is_observed & ~problem.evidence.is_ordinary).sum(axis=0) > 0
    if problem.method in ("minimax", "inverse-lp") and is_erratic.any():
        notes.append(
            f"{problem.method} follows the worst observation, and there are outliers for "
            f"{listing(costs.index[is_erratic])}. Use auto."
        )
    if search is not None and search.is_interrupted:
        notes.append(
            f"The search was interrupted after {counted(len(search.objectives), 'iteration')}. This is its best so far."
        )
    return notes


def _score(scenario: Scenario, costs: pd.DataFrame) -> dict[str, float]:
    """The paper's MAPE, where suppliers.csv holds the truth."""
    truth, found = (table.reindex(columns=["theta1", "theta2"]) for table in (scenario.suppliers, costs))
    errors = (found / truth.where(truth != 0) - 1).abs()[costs["status"] == "estimated"].stack().dropna()
    return {"error_percent": float(100 * errors.to_numpy().mean())} if len(errors) else {}


def _search_table(search: Search) -> pd.DataFrame:
    iterations = pd.RangeIndex(1, len(search.objectives) + 1, name="iteration")
    return pd.DataFrame({"objective": search.objectives, "discrepancy": search.discrepancies}, iterations)


def _search_summary(problem: Problem, search: Search) -> dict[str, Any]:
    suppliers = -(-int(problem.is_fitted.sum()) // 2)  # the theorems count two coefficients for each
    eta = guarantees.eta(search.training_size, suppliers, DELTA)
    promises = {
        "delta": DELTA,
        "eta": eta,
        "periods_needed": guarantees.periods_needed(suppliers, DELTA),
        "iterations_needed": guarantees.iterations_needed(eta),
        "assumptions": guarantees.ASSUMPTIONS,
    }
    return {"iterations": len(search.objectives), "interrupted": search.is_interrupted, "guarantees": promises}
