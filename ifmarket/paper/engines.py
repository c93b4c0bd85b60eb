"""The two ways to compute the paper's market: by the fast paths, or by the Pyomo models on a named solver."""

from typing import Any, Protocol

import numpy as np

from ifmarket.api.simulate import simulate
from ifmarket.errors import InfeasibleError
from ifmarket.games.lines.equilibrium.nash import build_nash, find_equilibrium
from ifmarket.games.lines.equilibrium.response import build_best_response
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.games.lines.mean_bids import against_means
from ifmarket.history.drawing import Simulation, with_outcomes
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.clearing import clear_market
from ifmarket.market.horizon import Horizon
from ifmarket.market.offered import Offered
from ifmarket.market.offers import Offers
from ifmarket.market.outcome_tables import outcome_tables
from ifmarket.market.solved_model import build_clearing, solve_clearing
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array
from ifmarket.paper.setup import paper_market
from ifmarket.solvers.catalog import Solver
from ifmarket.solvers.gateway import open_solver, solve

MODELS = ("clearing", "best response", "Nash equilibrium", "inverse LP")


class Engine(Protocol):
    """What the experiments ask of a market. Costs and bids are periods by suppliers."""

    def history(self, size: int, noise: float, length: int, seed: int) -> Scenario: ...

    def equilibrium(self, market: Market, costs: Array) -> Array: ...

    def against_means(self, market: Market, costs: Array, means: Array) -> Array: ...

    def clear(self, market: Market, bids: Array) -> Outcome: ...


class FastPaths:
    """Closed forms, for all periods at once."""

    def history(self, size: int, noise: float, length: int, seed: int) -> Scenario:
        return simulate(paper_market(size), periods=length, noise=noise, seed=seed)

    def equilibrium(self, market: Market, costs: Array) -> Array:
        return find_equilibrium(market, costs, checks_regret=False).bids

    def against_means(self, market: Market, costs: Array, means: Array) -> Array:
        return against_means(market, costs, means)

    def clear(self, market: Market, bids: Array) -> Outcome:
        return clear_market(market, bids)


class PyomoModels:
    """Each model is built once, and its mutable Params move it from period to period.

    It serves the paper's market of one size, whose periods differ only in demand and costs.
    """

    def __init__(self, size: int, solver: Solver) -> None:
        stage = known_stage(Horizon.to_bid(paper_market(size)))
        market, costs = stage.market, stage.costs
        self.solver, self.backend = solver, open_solver(solver)
        self.clearing = build_clearing(market, Offers.of_lines(market, costs), 0)
        self.nash = build_nash(market, 0, costs)
        self.responses = [build_best_response(market, 0, owner, costs, costs) for owner in range(size)]
        # Every estimate is compared with the same true equilibria, so they are kept by demand and costs.
        self.equilibria: dict[tuple[float, ...], list[float]] = {}

    def history(self, size: int, noise: float, length: int, seed: int) -> Scenario:
        """With the periods and the noise that `simulate` draws from this seed."""
        simulation = Simulation.of(paper_market(size), length, noise, seed)
        stage = known_stage(Horizon.history(simulation.blank))
        market = stage.market
        noisy = self.equilibrium(market, stage.costs) * simulation.errors(stage.costs.shape)
        bids = np.clip(noisy, market.alpha_min, market.alpha_max)
        tables = outcome_tables(stage.horizon, market, Offers.of_lines(market, bids), self.clear(market, bids))
        return with_outcomes(simulation.blank, tables, bids=market.by_unit(bids))

    def equilibrium(self, market: Market, costs: Array) -> Array:
        """Without limits on output, profit is concave in the bid, so the stacked conditions are also sufficient."""
        bids = []
        for t, demand in enumerate(market.demand.tolist()):
            key = (demand, *costs[t].tolist())
            if key not in self.equilibria:
                self.nash.demand = demand
                _set_by_supplier(self.nash.cost, market, costs[t])
                solve(self.nash, self.backend)
                self.equilibria[key] = [self.nash.bid[name].value for name in market.units]
            bids.append(self.equilibria[key])
        return np.array(bids)

    def against_means(self, market: Market, costs: Array, means: Array) -> Array:
        bids = np.empty(costs.shape)
        for i, (name, model) in enumerate(zip(market.units, self.responses, strict=True)):
            _set_by_supplier(model.alpha, market, means)
            for t, demand in enumerate(market.demand.tolist()):
                model.demand = demand
                _set_by_supplier(model.cost, market, costs[t])
                solve(model, self.backend)
                bids[t, i] = model.bid[name].value
        return bids

    def clear(self, market: Market, bids: Array) -> Outcome:
        offers, outcomes = Offers.of_lines(market, bids).within(market), []
        for t, demand in enumerate(market.demand.tolist()):
            self.clearing.period, self.clearing.demand = market.periods[t], demand
            _set_by_supplier(self.clearing.alpha, market, bids[t])
            program = market.sparse_program(t)
            offered = Offered.of(program, offers, t)
            solution = solve_clearing(self.clearing, market, offers.take([t]), offered, self.solver)
            if solution is None:
                raise InfeasibleError(f"The clearing model cannot serve a demand of {demand:g} MW.")
            columns, duals = solution
            outcomes.append(Outcome.of_solution(program, len(market.units), offered.joined(columns), duals))
        return Outcome.joined(outcomes)


def _set_by_supplier(param: Any, market: Market, values: Array) -> None:
    """The Param may be indexed by only some of the suppliers."""
    for name, value in zip(market.units, values.tolist(), strict=True):
        if name in param:
            param[name] = value


def engine_for(size: int, solver: Solver | None) -> Engine:
    return FastPaths() if solver is None else PyomoModels(size, solver)
