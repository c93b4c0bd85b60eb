"""`run`: from a history to bids, offers and a report."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from ifmarket.commands.estimating import estimate
from ifmarket.commands.planning import Plan, plan
from ifmarket.commands.result import WithReport
from ifmarket.errors import check_choice
from ifmarket.games.lines.equilibrium.nash import METHODS
from ifmarket.inputs.scenario import Scenario, check_scenario
from ifmarket.market_watch import Monitor
from ifmarket.parallel import Progress
from ifmarket.reports.run_report import run_report
from ifmarket.solvers.catalog import SolverChoice


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(Plan, WithReport):
    """The `estimate`, the `equilibrium` at its costs, the `offers`, the `monitor`'s measures, and a report of them.

    `bids_low` and `bids_high` are 95% intervals. `fit` replays recent periods. `outlook` needs a `supplier`.
    `trust` has a `level`, which is high, moderate or low, and its `reasons`.
    """

    def report(self) -> str:
        """One self-contained HTML page."""
        return run_report(self)


def run(
    scenario: Scenario,
    *,
    supplier: str | None = None,
    equilibrium_method: str = "kkt",
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Run:
    """Estimate costs, then bid for the forecast, or without one for the last 24 periods. `options` are `estimate`'s.

    With a `supplier` or owner, the offers are its own, at its known costs if suppliers.csv has them.
    """
    check_choice("equilibrium method", equilibrium_method, METHODS)
    check_scenario(scenario)
    if supplier is not None:
        scenario.units_of(supplier)  # a misspelt name should fail before the long work
    found = estimate(scenario, solver=solver, executor=executor, progress=progress, **options)
    fields = plan(found, supplier, equilibrium_method, solver, executor, progress)
    fields["monitor"] = Monitor(**vars(fields["monitor"]))
    return Run(**fields)
