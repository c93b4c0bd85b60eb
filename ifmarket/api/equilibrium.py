"""`equilibrium`: the bids from which no owner gains by changing its own."""

from concurrent.futures import Executor
from pathlib import Path

from ifmarket.api.bid_results import Equilibrium
from ifmarket.api.estimate import Costs, given_costs
from ifmarket.api.result import collecting_for, job
from ifmarket.context import Context
from ifmarket.errors import check_choice
from ifmarket.games.choice import game_to_play
from ifmarket.games.game import EQUILIBRIUM_METHODS
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import warn_of_islands
from ifmarket.market.horizon import Horizon
from ifmarket.market.losses import at_node
from ifmarket.parallel import Progress
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import SolverChoice


@job
def equilibrium(
    scenario: Scenario,
    *,
    method: str = "kkt",
    costs: Costs | None = None,
    game: str | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Equilibrium:
    """Nash bids for the forecast, else for the history's periods, by the method "kkt" or "iterate".

    `costs` is an estimate, or a table or file like costs.csv. Without it, costs are those in suppliers.csv.
    `game` is "lines" or "steps", and by default the one that the costs were estimated under.
    """
    scenario = at_node(screened(scenario))
    check_choice("equilibrium method", method, EQUILIBRIUM_METHODS)
    with collecting_for(scenario) as warnings:
        given = given_costs(scenario, costs)
        played = game_to_play(scenario, game, given)
        warn_of_islands(scenario)
        play = played.clear(
            played.at_costs(Horizon.to_bid(scenario), given), Context(solver, executor, progress), method
        )
    source = {"costs_from": str(costs)} if isinstance(costs, str | Path) else {}
    return Equilibrium.of(play, warnings, game=played.name, **source)
