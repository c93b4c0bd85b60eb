"""The comparison method of the paper's section 6.5, after Wen and David."""

from dataclasses import dataclass

import numpy as np

from ifmarket.commands.bidding import Response, bid_tables, engine_for, game_for
from ifmarket.commands.clearing import Clearing
from ifmarket.commands.result import distinct, record
from ifmarket.commands.step_bidding import Costs
from ifmarket.errors import listing
from ifmarket.forecast.baselines import against_means, mean_bids
from ifmarket.games.lines.estimation.history import read_history
from ifmarket.games.lines.known_costs import periods_to_bid
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.losses import as_given, at_node
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import SolverChoice, solver_for


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Comparison(Response):
    command = "wen-david"

    def headline(self) -> list[str]:
        return Clearing.headline(self)


def wen_david(scenario: Scenario, *, costs: Costs | None = None, solver: SolverChoice = None) -> Response:
    """Bids for the forecast if each owner knows its own costs, and best-responds to its rivals' mean past bids."""
    scenario = at_node(screened(scenario))
    notes, chosen = warnings_of(scenario), solver_for("respond", scenario.settings, solver)
    game = game_for(scenario, periods_to_bid(scenario), costs, notes)
    means = mean_bids(read_history(scenario, notes).under(beta=game.market.beta))
    if np.isnan(means).any():
        notes.append(
            f"{listing(scenario.suppliers.index[np.isnan(means)])} were never marginal, so "
            "rivals expect them to bid their cost."
        )
    bids = against_means(game.market, game.costs, means, chosen)
    tables = bid_tables(scenario, game, bids, clear_market(game.market, bids), game.is_known, notes)
    summary = record(scenario, chosen, engine_for(game))
    return _Comparison(scenario=as_given(scenario), warnings=distinct(notes), summary=summary, **tables)
