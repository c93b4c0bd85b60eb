"""The comparison method of the paper's section 6.5, after Wen and David."""

from dataclasses import dataclass

import numpy as np

from ifmarket.api.bid_results import Response
from ifmarket.api.clear import Clearing
from ifmarket.api.estimate import Costs, given_costs
from ifmarket.api.result import collecting_for, job
from ifmarket.caveats import warn
from ifmarket.errors import listing
from ifmarket.games.lines.estimation.history import read_history
from ifmarket.games.lines.game import Lines
from ifmarket.games.lines.mean_bids import against_means, mean_bids
from ifmarket.games.lines.play import play_bids
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import warn_of_islands
from ifmarket.market.horizon import Horizon
from ifmarket.market.losses import at_node
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import SolverChoice, solver_for


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Comparison(Response):
    command = "wen-david"

    def headline(self) -> list[str]:
        return Clearing.headline(self)


@job
def wen_david(scenario: Scenario, *, costs: Costs | None = None, solver: SolverChoice = None) -> Response:
    """Bids for the forecast if each owner knows its own costs, and best-responds to its rivals' mean past bids."""
    scenario = at_node(screened(scenario))
    with collecting_for(scenario) as warnings:
        chosen = solver_for("respond", scenario.settings, solver)
        warn_of_islands(scenario)
        stage = Lines().at_costs(Horizon.to_bid(scenario), given_costs(scenario, costs))
        means = mean_bids(read_history(scenario).under(beta=stage.market.beta))
        if np.isnan(means).any():
            names = scenario.suppliers.index[np.isnan(means)]
            warn(f"{listing(names)} were never marginal, so rivals expect them to bid their cost.")
        play = play_bids(stage, against_means(stage.market, stage.cost_or_bid, means, chosen), stage.is_known, chosen)
    return _Comparison.of(play, warnings)
