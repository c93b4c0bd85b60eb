"""`monitor`: market power in each past period, with a report."""

from concurrent.futures import Executor
from dataclasses import dataclass

from ifmarket.commands.estimating import Estimate, estimate
from ifmarket.commands.monitoring import THRESHOLDS, Measures, measure
from ifmarket.commands.result import WithReport
from ifmarket.forecast.predictor import predictor_of
from ifmarket.inputs.scenario import Scenario, check_scenario
from ifmarket.inputs.settings import options_for
from ifmarket.reports.monitor_report import monitor_report
from ifmarket.solvers.catalog import SolverChoice


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Monitor(Measures, WithReport):
    """`monitor` has a row for each period, and `owners` one for each owner."""

    def report(self) -> str:
        """One self-contained HTML page."""
        return monitor_report(self)


def monitor(
    scenario: Scenario,
    *,
    costs: Estimate | None = None,
    game: str | None = None,
    conduct_share: float | None = None,
    conduct_amount: float | None = None,
    impact_share: float | None = None,
    impact_amount: float | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
) -> Monitor:
    """Measure market power in each past period, at `costs` or else at the estimate under `game`.

    A bid fails the conduct screen if it exceeds cost by the share or by the amount, whichever is less. Its owner
    fails the impact screen if bidding at cost would have lowered the price by the impact share or amount.
    """
    check_scenario(scenario)
    given = dict(zip(THRESHOLDS, (conduct_share, conduct_amount, impact_share, impact_amount), strict=True))
    thresholds = options_for("monitor", scenario.settings, THRESHOLDS, **given)
    costs = costs or estimate(scenario, game=game, solver=solver, executor=executor)
    return Monitor(**vars(measure(costs, predictor_of(costs._findings), slice(None), thresholds, solver, executor)))
