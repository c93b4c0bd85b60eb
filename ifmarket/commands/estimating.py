"""`estimate`: costs from the history."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import pandas as pd

from ifmarket.caveats import Urgent
from ifmarket.commands.result import Result, distinct, record
from ifmarket.errors import counted, listing
from ifmarket.games.choice import choose_game, estimation_options
from ifmarket.games.fitted import Findings
from ifmarket.games.lines.estimation.findings import DELTA, LineFindings, find_lines, posed
from ifmarket.games.lines.estimation.sensitivity import CAUSES
from ifmarket.games.steps.estimation.findings import find_steps
from ifmarket.history.record import read_record
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.market.losses import as_given, at_node, note_mixed_factors, owner_factors, to_units, unit_factors
from ifmarket.parallel import Progress
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import SolverChoice, solver_for
from ifmarket.solvers.edits import edited

COUNTED = {
    "estimated": "with a cost and a heat rate",
    "level-only": "with a cost",
    "bounded": "with bounds only",
    "unknown": "not known",
}
ENGINES = {"minimax": "pyomo", "inverse-lp": "highs", "random-search": "highs"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Result):
    """`costs` by supplier, their `sensitivity` to what was assumed, and the periods `set_aside`, by reason.

    `steps` holds each unit's cost and offer curves, and `conduct` each owner's price impact. `search` has a row for
    each iteration of the random search, and is None for the other methods.
    """

    command = "estimate"
    costs: pd.DataFrame
    steps: pd.DataFrame
    conduct: pd.DataFrame
    sensitivity: pd.DataFrame
    set_aside: pd.DataFrame
    search: pd.DataFrame | None
    _findings: Findings

    @property
    def game(self) -> str:
        """The game that the costs were read under: "lines" or "steps"."""
        return str(self.summary["game"])

    @property
    def implied_costs(self) -> pd.DataFrame:
        """The cost that each past bid implies, empty where the bid was set aside."""
        return self._findings.record.market.by_unit(self._findings.implied * unit_factors(self.scenario).to_numpy())

    def _at_node(self) -> "Estimate":
        """With its money referred to the price's node, as it was found."""
        found = self._findings
        tables = {name: getattr(found, name) for name in ("costs", "steps", "conduct", "sensitivity")}
        return replace(self, scenario=found.record.scenario, **tables)

    def headline(self) -> list[str]:
        tally = self.costs["status"].value_counts()
        counts = ", ".join(f"{tally[status]} {words}" for status, words in COUNTED.items() if status in tally)
        lines = [
            f"Costs of {counted(len(self.costs), 'supplier')} from {len(self.scenario.market):,} periods: {counts}.",
            self.summary["game_reason"],
        ]
        if doubts := [finding.gist for finding in self.scenario.findings if finding.weight]:
            lines.append(f"Check the history before using them. {'. '.join(doubts)}. See the warnings.")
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
        first = ["status", "marginal_cost", "marginal_cost_low", "marginal_cost_high"]
        if self.game == "lines":
            rest = ["cost", "sensitivity_low", "sensitivity_high", "theta1", "theta2", "beta", "beta_source"]
            return {"Costs": self.costs[[*first, *rest, "n_marginal", "note"]]}
        costs = self.costs[[*first, "theta2", "theta2_low", "theta2_high", "n_marginal", "note"]]
        return {
            "Costs": costs.loc[costs["marginal_cost"].sort_values(kind="stable").index],
            "Conduct": self.conduct.rename(columns={"finding": "note"}),
        }


def estimate(
    scenario: Scenario,
    *,
    game: str | None = None,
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

    `game` is "auto", "lines" or "steps". Any `method` is one for lines. `bounds` maps "theta2", or "name.theta2" for a
    supplier, owner or fuel, to (low, high).
    """
    given = {"method": method, "seed": seed, "max_iter": max_iter, "tolerance": tolerance, "train_share": train_share}
    scenario = at_node(screened(scenario))
    notes, chosen = warnings_of(scenario), solver_for("estimate", scenario.settings, solver)
    options = estimation_options(scenario, **given, game=game, slopes=slopes, bounds=bounds)
    choice = choose_game(scenario, options, progress)
    options["game"] = choice.game
    findings: Findings
    if choice.game == "steps":
        findings = find_steps(read_record(scenario, notes), options, notes, chosen, executor, progress)
        notes += [
            Urgent(f"Lines do not fit {listing(units)}: {sign}. {CAUSES[sign]}")
            for sign, units in choice.misfit.items()
        ]
        engine = "highs"
    else:
        findings = find_lines(choice.lines or posed(scenario, options), options, notes, chosen, executor, progress)
        engine = ENGINES.get(options["method"], "closed-form")
    if names := edited("estimate"):
        notes.append(
            f"The edits to {listing(names)} reach the estimates alone. They cannot reach the intervals, the choice of "
            "game and steps, or the revealed offers."
        )
    note_mixed_factors(scenario, list(findings.conduct.index[findings.conduct["impact"] > 0]), notes)
    limits = {name: getattr(findings.record.market, name) for name in ("alpha_min", "alpha_max")}
    summary = record(scenario, chosen, engine, **options, **{k: v for k, v in limits.items() if math.isfinite(v)})
    summary |= {"game": choice.game, "game_reason": choice.reason}
    summary["findings"] = [finding.message for finding in scenario.findings]
    summary["set_aside"] = {reason: int(count) for reason, count in findings.set_aside.sum().items() if count}
    summary["misfit"] = findings.misfit or choice.misfit
    return Estimate(
        scenario=as_given(scenario),
        warnings=distinct(notes),
        summary=summary | _score(scenario, findings.unaided) | findings.summary,
        costs=to_units(scenario, findings.costs),
        steps=to_units(scenario, findings.steps),
        conduct=findings.conduct.assign(markup=findings.conduct["markup"] * owner_factors(scenario)),
        sensitivity=findings.sensitivity.mul(unit_factors(scenario), axis=0),
        set_aside=findings.set_aside,
        search=findings.search if isinstance(findings, LineFindings) else None,
        _findings=findings,
    )


def _score(scenario: Scenario, costs: pd.DataFrame) -> dict[str, float]:
    """The paper's MAPE, where suppliers.csv holds the truth."""
    truth, found = (table.reindex(columns=["theta1", "theta2"]) for table in (scenario.suppliers, costs))
    errors = (found / truth.where(truth != 0) - 1).abs()[costs["status"] == "estimated"].stack().dropna()
    return {"error_percent": float(100 * errors.to_numpy().mean())} if len(errors) else {}
