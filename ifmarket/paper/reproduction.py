"""`reproduce`: every table and figure of the paper's section 6."""

import os
from concurrent.futures import Executor
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ifmarket import __version__
from ifmarket.api.result import Result, summary_of
from ifmarket.errors import InputError
from ifmarket.games.lines.estimation.guarantees import ASSUMPTIONS, eta
from ifmarket.paper import figures, tables
from ifmarket.paper.setup import LENGTHS, NOISES, SIZES, paper_market
from ifmarket.paper.trials import Measures, Trial, run_trial, violation_shares
from ifmarket.parallel import Progress, each
from ifmarket.reports.canvas import data_uri
from ifmarket.reports.page import Picture, Section, Table, render

# Seeds, iterations for the first seed, iterations for the others, and histories drawn for Theorem 4.1.
FULL, QUICK = (20, 10_000, 1000, 200), (5, 600, 200, 30)
CASES = [
    *((size, noise, 200) for noise in (0.0, 0.01) for size in SIZES),
    *((5, noise, 200) for noise in NOISES[1:]),
    *((5, 0.01, length) for length in LENGTHS if length != 200),
]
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
            *self.disagreements,
        ]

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


def reproduce(
    *,
    quick: bool = False,
    cache: str | Path | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Run the paper's experiments. Finished draws are kept in the folder `cache`, and are not run again."""
    seeds, first_iterations, iterations, draws = QUICK if quick else FULL
    trials = [Trial(*case, seed, iterations if seed else first_iterations) for seed in range(seeds) for case in CASES]
    done = _run_all(trials, None if cache is None else Path(cache), executor, progress)
    results = {case: [done[trial] for trial in trials if astuple(trial)[:3] == case] for case in CASES}
    numbered = {number: tables.table(number, results) for number in tables.TITLES}
    tasks = [(size, length, draws) for size, length in THEOREM_CASES]
    theorem = [row for rows in each(_theorem_rows, tasks, executor, progress, "Theorem 4.1") for row in rows]
    scenario = paper_market(5)
    settings = {"quick": quick, "seeds": seeds, "first_iterations": first_iterations, "iterations": iterations}
    return Reproduction(
        scenario=scenario,
        warnings=[],
        summary=summary_of(scenario, None, seed=0, **settings),
        numbered=numbered,
        figures={number: figures.draw(number, results) for number in figures.FIGURES},
        estimators=tables.estimators(results),
        clean=tables.clean(results),
        theorem=pd.DataFrame(
            theorem, columns=["suppliers", "periods", "delta", "violation", "observed", "eta"]
        ).set_index("suppliers"),
        disagreements=tables.disagreements(numbered, results),
    )


def _theorem_rows(task: tuple[int, int, int]) -> list[tuple[float, ...]]:
    size, length, _ = task
    shares = violation_shares(*task)
    return [(size, length, delta, shares.mean(), (shares > delta).mean(), eta(length, size, delta)) for delta in DELTAS]


def _run_all(
    trials: list[Trial], cache: Path | None, executor: Executor | None, progress: Progress | None
) -> dict[Trial, Measures]:
    paths = (
        {trial: cache / f"{'-'.join(map(str, (__version__, *astuple(trial))))}.npz" for trial in trials}
        if cache
        else {}
    )
    done = {}
    for trial, path in paths.items():
        if path.is_file():
            with np.load(path) as saved:
                done[trial] = dict(saved)
    waiting = [trial for trial in trials if trial not in done]
    for trial, measures in zip(waiting, each(run_trial, waiting, executor, progress, "Experiments"), strict=True):
        done[trial] = measures
        if trial in paths:
            _keep(paths[trial], measures)
    return done


def _keep(path: Path, measures: Measures) -> None:
    """A file appears only once it is whole."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".part").open("wb") as file:
            np.savez(file, **measures)  # type: ignore[arg-type]
        os.replace(path.with_suffix(".part"), path)
    except OSError as error:
        raise InputError(f"Cannot write to {path.parent}: {error.strerror}.") from None
