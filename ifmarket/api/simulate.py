"""`simulate`: a history from known costs."""

from concurrent.futures import Executor
from typing import Any

from ifmarket.api.estimate import Costs, given_costs
from ifmarket.api.result import collecting_for, job, summary_of
from ifmarket.caveats import in_order_of_weight
from ifmarket.context import Context
from ifmarket.errors import InputError
from ifmarket.games.choice import game_to_play
from ifmarket.history.drawing import Simulation
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.settings import COUNT, NOT_NEGATIVE, WHOLE, faults
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice


@job
def simulate(
    scenario: Scenario,
    *,
    periods: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
    game: str | None = None,
    costs: Costs | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Scenario:
    """The scenario with a history of equilibrium bids, each multiplied by 1 + u for u uniform within `noise`.

    The periods are the scenario's own. If it has too few, or has ranges under `[simulate]`, they are drawn at random.
    Those in which the search did not converge are left out and counted. A drawn one is drawn again.

    `game` and `costs` are as for `equilibrium`, but costs other than those in suppliers.csv are for the steps game.
    """
    options: dict[str, Any] = {"periods": periods, "noise": noise, "seed": seed}
    if problems := faults(options, {"periods": COUNT, "noise": NOT_NEGATIVE, "seed": WHOLE}, "simulate"):
        raise InputError(*problems)
    if noise >= 1:
        raise InputError(f"simulate: noise is a share, so 1% is 0.01. It must be below 1, not {noise}.")
    with collecting_for(scenario) as warnings:
        context, given = Context(solver, executor, progress), given_costs(scenario, costs)
        played, simulation = game_to_play(scenario, game, given), Simulation.of(scenario, periods, noise, seed)
        history, details = played.simulate(simulation, given, context)
    options["periods"] = len(simulation.blank.market)
    summary = summary_of(scenario, context.solver_for("equilibrium", scenario), **options)
    history.warnings = in_order_of_weight(warnings)
    history.origin = {"command": "simulate", **summary, "game": played.name, **details}
    return history
