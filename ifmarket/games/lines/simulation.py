"""A history of the paper's game. Periods in which the search does not converge are drawn again, or left out."""

import numpy as np

from ifmarket import thresholds
from ifmarket.caveats import muted, warn
from ifmarket.context import Context
from ifmarket.errors import SolveError, counted
from ifmarket.games.lines.equilibrium.nash import Converged, converged_bids, equilibrium_solver, find_equilibrium
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.games.lines.play import bid_limits, out_of_time
from ifmarket.games.status import TRY_STEPS
from ifmarket.history.drawing import Simulation, with_outcomes, with_periods, without_periods
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.clearing import clear_market
from ifmarket.market.horizon import Horizon
from ifmarket.market.losses import at_node, unit_factors, warn_of_mixed_factors
from ifmarket.market.offers import Offers
from ifmarket.market.outcome_tables import outcome_tables
from ifmarket.market.state import Market
from ifmarket.models.data import Array

MOST_REDRAWS = 5


def simulate_lines(simulation: Simulation, context: Context) -> tuple[Scenario, dict[str, int]]:
    """The history, and the number of periods that converged in each way."""
    blank = simulation.blank
    stage = known_stage(Horizon.history(at_node(blank)))
    warn_of_mixed_factors(blank, list(stage.market.owners))
    errors, limits = simulation.errors(stage.costs.shape), bid_limits(stage.market)
    tries = [_converged(blank, context, stage.market, stage.costs)]
    bids, is_found = tries[0].bids.copy(), tries[0].is_found.copy()
    while simulation.redraw and 0 < is_found.sum() < len(is_found) and len(tries) <= MOST_REDRAWS:
        rows = np.flatnonzero(~is_found)
        blank = with_periods(blank, simulation.redraw(), stage.horizon.periods[rows])
        with muted():
            stage = known_stage(Horizon.history(at_node(blank.replace(settings=limits))))
        tries.append(_converged(blank, context, stage.market.take(rows), stage.costs[rows]))
        bids[rows], is_found[rows] = tries[-1].bids, tries[-1].is_found
    counts = _counted(blank, Converged(*map(np.concatenate, zip(*tries, strict=True))))
    bids = np.clip(bids * errors, stage.market.alpha_min, stage.market.alpha_max)[is_found]
    market, horizon = stage.market.take(is_found), stage.horizon.take(is_found)
    blank = without_periods(blank, stage.horizon.periods[~is_found])

    tables = outcome_tables(horizon, market, Offers.of_lines(market, bids), clear_market(market, bids))
    own_bids = market.by_unit(bids * unit_factors(blank).to_numpy())
    return with_outcomes(blank, tables, settings=limits, bids=own_bids), counts


def _converged(scenario: Scenario, context: Context, market: Market, costs: Array) -> Converged:
    solver = equilibrium_solver(market, context.solver_for("equilibrium", scenario))
    if not market.is_pool and solver is None:
        return converged_bids(market, costs, context.executor, context.progress, scenario.settings.search_seconds)
    search = find_equilibrium(market, costs, "kkt", solver, context.executor, context.progress)
    is_equilibrium, never = search.status == "equilibrium", np.zeros(len(market), bool)
    return Converged(search.bids, search.is_local, is_equilibrium, never, search.is_late)


def _counted(scenario: Scenario, found: Converged) -> dict[str, int]:
    """How many of the periods tried are of each kind."""
    tried = len(found.bids)
    kinds = {
        "equilibrium": found.is_equilibrium,
        "local": found.is_found & ~found.is_near & ~found.is_equilibrium,
        "near": found.is_near,
        "left_out": ~found.is_found,
        "out_of_time": found.is_late,
    }
    counts = {kind: int(where.sum()) for kind, where in kinds.items()}
    late = [out_of_time(scenario, counts["out_of_time"])] if counts["out_of_time"] else []
    if not found.is_found.any():
        lack = f"The search for an equilibrium converged in none of {counted(tried, 'period')}, and none may exist."
        raise SolveError(" ".join([f"{lack} There is no history to write.", *late, TRY_STEPS]))
    if counts["left_out"]:
        warn(
            f"The search for an equilibrium did not converge in {counts['left_out']:,} of {tried:,} periods. "
            f"They are left out of the history. {TRY_STEPS}"
        )
    if counts["local"]:
        warn(
            f"In {counted(counts['local'], 'period')} the bids meet the first-order conditions, but an owner may gain "
            "from a distant change. `equilibrium` gives each period's regret."
        )
    if counts["near"]:
        warn(
            f"In {counted(counts['near'], 'period')} the bids converged on a kink, and are only near an equilibrium: "
            f"a small change gains an owner up to {thresholds.FAR_REGRET:.0%} of its profit, and a distant one was not "
            "tried. `equilibrium` gives each period's regret."
        )
    warn(*late)
    return counts
