"""How a job is to be done, as opposed to what it computes."""

from concurrent.futures import Executor
from dataclasses import dataclass

from ifmarket.inputs.scenario import Scenario
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import Solver, SolverChoice, solver_for


@dataclass(frozen=True)
class Context:
    """The caller's choice of solver, its workers, and where to report progress."""

    solver: SolverChoice = None
    executor: Executor | None = None
    progress: Progress | None = None
    takes_fast_paths: bool = False  # even where the scenario names a solver

    def solver_for(self, stage: str, scenario: Scenario) -> Solver | None:
        return None if self.takes_fast_paths else solver_for(stage, scenario.settings, self.solver)

    def report(self, title: str, done: int, total: int) -> None:
        if self.progress:
            self.progress(title, done, total)
