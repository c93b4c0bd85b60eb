"""Nash equilibrium: the stacked conditions first, then best responses, with the regret that says whether it is one."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ifmarket.errors import InfeasibleError, InputError, check_choice, listing
from ifmarket.market.clearing import clear_market
from ifmarket.market.response import REACHES, best_response, regrets, solve_widening
from ifmarket.market.state import Market, owner_profits
from ifmarket.market.stationary import stationary_bids
from ifmarket.models.data import Array
from ifmarket.models.nash import nash_model
from ifmarket.parallel import Progress, each
from ifmarket.solvers.catalog import Solver, for_edits
from ifmarket.solvers.edits import edited

METHODS = ("kkt", "iterate")
TOLERANCE = 1e-6
POOL_BATCH = 2200


@dataclass(frozen=True)
class Search:
    """The bids found in each period. They `converged` if their regret is within tolerance.

    Where regret was not measured it is NaN, and they converged if they meet the first-order conditions.
    """

    bids: Array
    regret: Array
    converged: Array


@dataclass
class Candidates:
    """The least-regret bids found so far in each period."""

    market: Market
    costs: Array
    solver: Solver | None
    bids: Array
    regret: Array
    allowed: Array

    @property
    def open(self) -> Array:
        """The periods that still lack an equilibrium."""
        return np.flatnonzero(self.regret > self.allowed)

    def offer(self, rows: Array, bids: Array) -> None:
        if not len(rows):
            return
        part, costs = self.market.take(rows), self.costs[rows]
        regret = regrets(part, costs, bids, self.solver).max(axis=1)
        profits = np.abs(owner_profits(part, costs, clear_market(part, bids))).sum(axis=1)
        better = regret < self.regret[rows]
        self.bids[rows[better]], self.regret[rows[better]] = bids[better], regret[better]
        self.allowed[rows[better]] = TOLERANCE * np.maximum(1, profits[better])


def check_slopes(market: Market) -> None:
    flat = (market.beta <= 0) & (market.upper > market.lower).any(axis=0)
    if flat.any():
        raise InputError(
            f"suppliers.csv, column beta: strategic bidding needs a slope above zero, but it is 0 for "
            f"{listing(np.array(market.units)[flat])}. Give them a small slope, such as 0.01."
        )


def find_equilibrium(
    market: Market,
    costs: Array,
    method: str = "kkt",
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    *,
    checks_regret: bool = True,
) -> Search:
    """Where no equilibrium is found, the bids are the least-regret ones. Only a quick search skips that check."""
    check_choice("equilibrium method", method, METHODS)
    solver = for_edits("equilibrium", solver)
    if solver is None and not checks_regret:
        bids, converged = stationary_bids(market, costs)
        return Search(bids, np.full(len(market), np.nan), converged)
    size = POOL_BATCH if market.is_pool and solver is None else 2
    batches = [slice(start, start + size) for start in range(0, len(market), size)]
    tasks = [(market.take(rows), costs[rows]) for rows in batches]
    parts = list(each(partial(_solve_batch, method, solver), tasks, executor, progress, "Equilibrium"))
    bids, regret, allowed = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Search(bids, regret, regret <= allowed)


def _solve_batch(method: str, solver: Solver | None, task: tuple[Market, Array]) -> tuple[Array, Array, Array]:
    market, costs = task
    at_cost = np.clip(costs, market.alpha_min, market.alpha_max)
    found = Candidates(market, costs, solver, at_cost.copy(), np.full(len(market), np.inf), np.zeros(len(market)))
    if method == "kkt":
        found.offer(found.open, _stacked_conditions(market, costs, solver))
        if set(edited("equilibrium")) - set(edited("respond")):  # best responses know nothing of that edit
            return found.bids, found.regret, found.allowed
    # The conditions are only necessary. Where a distant deviation pays, best responses take over.
    _iterate(found, found.bids, range(len(market.owners)), solver)
    if market.is_pool and len(found.open):
        _restart(found, at_cost)
    return found.bids, found.regret, found.allowed


def build_nash(market: Market, t: int, costs: Array, reach: float = REACHES[0]) -> Any:
    return nash_model(market.bidding_game(t), dict(zip(market.units, costs[t].tolist(), strict=True)), reach)


def _stacked_conditions(market: Market, costs: Array, solver: Solver | None) -> Array:
    if solver is None:
        return stationary_bids(market, costs)[0]
    bids = costs.copy()
    for t in range(len(market)):
        try:
            model = solve_widening(
                partial(build_nash, market, t, costs), solver, market.periods[t], retries_infeasible=False
            )[0]
        except InfeasibleError:
            continue  # no point meets every owner's conditions, so iteration starts from cost
        bids[t] = [bid.value for bid in model.bid.values()]
    return np.clip(bids, market.alpha_min, market.alpha_max)


def _iterate(found: Candidates, start: Array, order: Sequence[int], solver: Solver | None) -> None:
    """The paper's iteration: owners respond in turn, until bids settle or stop closing in."""
    market, rows = found.market, found.open
    is_cheap = market.is_pool and solver is None
    precision, patience = (1e-10, 6) if is_cheap else (1e-6, 2)
    bids, smallest, stalls = start[rows], np.full(len(rows), np.inf), np.zeros(len(rows), int)
    for _ in range(200 if is_cheap else 40):
        if not len(rows):
            return
        part, before = market.take(rows), bids
        for owner in order:
            bids = best_response(part, owner, found.costs[rows], bids, solver)[0]
        change = np.abs(bids - before).max(axis=1) / (1 + np.abs(bids).max(axis=1))
        is_stalled = change > 0.9 * smallest
        stalls, smallest = stalls + is_stalled, np.minimum(smallest, change)
        # Regret is measured where a period ends, and at each turn of a cycle.
        is_settled = change <= precision
        found.offer(rows[is_settled | is_stalled], bids[is_settled | is_stalled])
        goes_on = ~is_settled & (stalls < patience) & (found.regret[rows] > found.allowed[rows])
        rows, bids, smallest, stalls = rows[goes_on], bids[goes_on], smallest[goes_on], stalls[goes_on]
    found.offer(rows, bids)


def _restart(found: Candidates, at_cost: Array) -> None:
    """Look for an equilibrium in which one owner sets a high price and the others run flat out beneath it."""
    market = found.market
    capacity = np.minimum(market.upper, market.demand[:, None]).mean(axis=0) @ market.holdings
    for leader in np.argsort(-capacity, kind="stable")[:3]:
        rows = found.open
        if not len(rows):
            return
        start = at_cost.copy()
        start[rows] = best_response(market.take(rows), leader, found.costs[rows], at_cost[rows])[0]
        found.offer(rows, start[rows])
        _iterate(found, start, [*(o for o in range(len(market.owners)) if o != leader), leader], None)
