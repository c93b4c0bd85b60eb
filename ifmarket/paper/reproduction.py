"""`reproduce`: every table and figure of the paper's section 6."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from ifmarket.api.result import Result, job, summary_of
from ifmarket.errors import InputError, listing
from ifmarket.games.lines.estimation.guarantees import ASSUMPTIONS, eta
from ifmarket.inputs.settings import COUNT, faults
from ifmarket.market.losses import cost_form
from ifmarket.paper import figures, tables
from ifmarket.paper.cache import keep, load, path_of
from ifmarket.paper.design import Design
from ifmarket.paper.engines import MODELS
from ifmarket.paper.setup import PERIODS, paper_market
from ifmarket.paper.trials import FRESH_PERIODS, Measures, Trial, run_trial, violation_shares
from ifmarket.parallel import Progress, each
from ifmarket.reports.canvas import data_uri
from ifmarket.reports.page import Picture, Section, Table, render
from ifmarket.solvers.catalog import Solver, SolverChoice
from ifmarket.solvers.gateway import open_solver

# Seeds, iterations for the first seed, iterations for the others, and histories drawn for Theorem 4.1.
FULL, QUICK = (20, 10_000, 1000, 200), (5, 600, 200, 30)
CASES = Design().cases
THEOREM_CASES = ((2, 100), (2, 200), (5, 100), (5, 200), (10, 200), (10, 500))
DELTAS = (0.05, 0.1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Reproduction(Result):
    """The paper's `numbered` tables and its `figures` as PNG, by number, with three tables of our own."""

    command = "reproduce"
    numbered: dict[int, pd.DataFrame]
    figures: dict[int, bytes]
    estimators: pd.DataFrame
    clean: pd.DataFrame
    theorem: pd.DataFrame
    disagreements: list[str]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {f"table{number}": table for number, table in self.numbered.items()} | super().tables()

    def headline(self) -> list[str]:
        verdicts, settings = pd.concat(self.numbered.values())["paper_is"], self.summary["settings"]
        return [
            f"{(verdicts == 'within').sum()} of the paper's {len(verdicts)} printed values lie "
            f"within our range over {settings['seeds']} "
            f"seeds. Each is a single draw, so about {2 / (settings['seeds'] + 1):.0%} should fall outside by chance.",
            *self._how_it_ran(),
            *self.disagreements,
        ]

    def _how_it_ran(self) -> list[str]:
        settings = self.summary["settings"]
        lines, periods = [], settings["periods"]
        if self.summary["models"]:
            lines.append(
                f"The paper's four models were built in Pyomo and solved on {settings['solver']['name']}: "
                f"{listing(self.summary['models'])}. The search's validation, and the bids of Figures 9 and 10, "
                "use the closed form for how a change in cost moves the equilibrium."
            )
        if periods != PERIODS:
            lines.append(f"Histories have {periods} periods and the paper's have {PERIODS}, so expect other values.")
        return lines

    def views(self) -> dict[str, pd.DataFrame]:
        return {
            f"Table 1: {tables.TITLES[1]}": self.numbered[1],
            "Median test discrepancy of each estimator": self.estimators,
        }

    def report(self) -> str:
        """One self-contained HTML page."""
        settings, (verdict, *differences) = self.summary["settings"], self.headline()
        pictures = [
            Picture(f"Figure {n}: {figures.FIGURES[n][2]}.", data_uri(image, "png"))
            for n, image in self.figures.items()
        ]
        numbered = [Table(f"Table {number}: {tables.TITLES[number]}", table) for number, table in self.numbered.items()]
        theorem = (
            "Violation is the mean share of new periods that fit worse than the optimum of (9). Observed is how "
            "often that share exceeded delta, which the theorem bounds by eta."
        )
        sections = [
            Section("Where we agree, and where we do not", [verdict], points=differences),
            Section(
                "Tables",
                ["Discrepancies are per MWh, and profits per hour at the true costs."],
                tables=[Table("Without noise", self.clean), *numbered],
            ),
            Section("Figures", ["As in the paper, each shows one draw, our first seed."], pictures),
            Section(
                "Beyond the paper",
                tables=[Table("Median test discrepancy of each estimator, 1% noise", self.estimators)],
            ),
            Section(
                "Theorem 4.1",
                [theorem, ASSUMPTIONS],
                tables=[Table("Violations at 1% noise", self.theorem)],
            ),
        ]
        subtitle = (
            'Chen, Paschalidis, Caramanis and Andrianesis, "Learning from Past Bids to '
            "Participate Strategically in Day-Ahead "
            f'Electricity Markets". {settings["first_iterations"]:,} iterations for the first seed, '
            f"{settings['iterations']:,} for the others."
        )
        return render("Section 6, reproduced", subtitle, sections)

    def files(self, format: str = "csv") -> dict[str, bytes]:
        images = {f"figure{number}.png": image for number, image in self.figures.items()}
        return super().files(format) | images | {"report.html": self.report().encode()}


@job
def reproduce(
    *,
    quick: bool = False,
    solver: SolverChoice = None,
    sizes: Sequence[int] | None = None,
    seeds: int | None = None,
    periods: int | None = None,
    iterations: int | None = None,
    cache: str | Path | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Run the paper's experiments. Finished draws are kept in the folder `cache`, and are not run again.

    With a `solver`, clearing, best response, stacked Nash and the inverse LP are built in Pyomo and solved on it.
    For a smaller run, give the numbers of suppliers as `sizes`, and the numbers of `seeds`, of `periods` in a
    history and of `iterations` in a search. Tables and figures of other sizes are then left out.
    """
    design, named, scenario = Design.of(sizes, periods), _named(solver), paper_market(5)
    if cost_form(scenario).is_edited:
        raise InputError(
            "reproduce: production_cost in models/profit.py is edited, and the paper's tables hold for its own cost "
            "only. Undo the edit, or use simulate, estimate and equilibrium on the scenario paper-3."
        )
    seeds, first_iterations, iterations, draws = _effort(quick, seeds, iterations)
    trials = [
        Trial(*case, seed, iterations if seed else first_iterations, design, named)
        for seed in range(seeds)
        for case in design.cases
    ]
    done = _run_all(trials, None if cache is None else Path(cache), executor, progress)
    by_case = {case: [done[t] for t in trials if (t.size, t.noise, t.length) == case] for case in design.cases}
    results = tables.Results(design, by_case)
    numbered = {number: tables.table(number, results) for number in tables.numbers(design)}
    work = partial(_theorem_rows, draws, FRESH_PERIODS * design.periods // PERIODS, named)
    theorem = [row for rows in each(work, _theorem_cases(design), executor, progress, "Theorem 4.1") for row in rows]
    settings = {"quick": quick, "seeds": seeds, "first_iterations": first_iterations, "iterations": iterations}
    summary = summary_of(scenario, named, seed=0, sizes=list(design.sizes), periods=design.periods, **settings)
    return Reproduction(
        scenario=scenario,
        warnings=[],
        summary=summary | {"models": [] if named is None else list(MODELS)},
        numbered=numbered,
        figures={number: figures.draw(number, results) for number in figures.numbers(design)},
        estimators=tables.estimators(results),
        clean=tables.clean(results),
        theorem=pd.DataFrame(
            theorem, columns=["suppliers", "periods", "delta", "violation", "observed", "eta"]
        ).set_index("suppliers"),
        disagreements=tables.disagreements(numbered, results),
    )


def _named(choice: SolverChoice) -> Solver | None:
    """A solver that is missing is reported before any work is sent out."""
    if isinstance(choice, Mapping):
        raise InputError("reproduce: name one solver for all four models, not one for each stage.")
    return None if choice is None else open_solver(choice).solver


def _effort(quick: bool, seeds: int | None, iterations: int | None) -> tuple[int, int, int, int]:
    """FULL or QUICK, with the caller's numbers in place of theirs."""
    given = {name: value for name, value in (("seeds", seeds), ("iterations", iterations)) if value is not None}
    if problems := faults(given, dict.fromkeys(given, COUNT), "reproduce"):
        raise InputError(*problems)
    usual_seeds, first, others, draws = QUICK if quick else FULL
    return seeds or usual_seeds, iterations or first, iterations or others, seeds or draws


def _theorem_cases(design: Design) -> list[tuple[int, int]]:
    if design.periods != PERIODS:
        return [(size, design.periods) for size in design.sizes]
    cases = [(size, length) for size, length in THEOREM_CASES if size in design.sizes]
    return cases or [(size, PERIODS) for size in design.sizes]


def _theorem_rows(
    draws: int, fresh_periods: int, solver: Solver | None, case: tuple[int, int]
) -> list[tuple[float, ...]]:
    size, length = case
    shares = violation_shares(size, length, draws, fresh_periods, solver)
    return [(size, length, delta, shares.mean(), (shares > delta).mean(), eta(length, size, delta)) for delta in DELTAS]


def _run_all(
    trials: list[Trial], cache: Path | None, executor: Executor | None, progress: Progress | None
) -> dict[Trial, Measures]:
    paths = {trial: path_of(cache, trial) for trial in trials} if cache else {}
    done = {trial: load(path) for trial, path in paths.items() if path.is_file()}
    waiting = [trial for trial in trials if trial not in done]
    for trial, measures in zip(waiting, each(run_trial, waiting, executor, progress, "Experiments"), strict=True):
        done[trial] = measures
        if trial in paths:
            keep(paths[trial], measures)
    return done
