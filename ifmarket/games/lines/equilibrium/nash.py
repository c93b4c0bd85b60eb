"""Nash equilibrium: the stacked conditions first, then best responses, with the regret that says whether it is one."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ifmarket.errors import InfeasibleError, InputError, SolveError, SolverLimitError, check_choice, listing
from ifmarket.games.lines.equilibrium.model_checks import has_nash_form, has_response_form
from ifmarket.games.lines.equilibrium.period_search import PeriodSearch
from ifmarket.games.lines.equilibrium.regime_map import DegenerateError
from ifmarket.games.lines.equilibrium.response import (
    BIG_M_SCALES,
    best_response,
    regrets,
    response_solver,
    solve_widening,
)
from ifmarket.games.lines.equilibrium.stationary import stationary_bids
from ifmarket.inputs.settings import SEARCH_SECONDS
from ifmarket.market.clearing import clear_market
from ifmarket.market.regret import allowed_regret
from ifmarket.market.state import Market, owner_profits
from ifmarket.models import nash as declared
from ifmarket.models.data import Array
from ifmarket.parallel import Progress, each
from ifmarket.solvers.catalog import Solver
from ifmarket.solvers.forms import solved_in_pyomo
from ifmarket.solvers.start import set_start

METHODS = ("kkt", "iterate")
POOL_BATCH = 2200


class Search(NamedTuple):
    """The bids found in each period, and each owner's regret, which is only a lower bound unless it `is_proven`.

    `is_unbeaten`: no deviation was found to pay. `is_local`: no small one pays. `is_late`: the time budget ran out.
    """

    bids: Array
    regrets: Array
    is_proven: Array
    is_unbeaten: Array
    is_local: Array
    is_late: Array

    @property
    def status(self) -> Array:
        return np.select([self.is_unbeaten & self.is_proven, self.is_local], ["equilibrium", "local"], "approximate")


class Converged(NamedTuple):
    """Bids that meet the first-order conditions where they `is_found`.

    `is_equilibrium`: that was proven too. `is_near`: they rest on a kink, which an owner gains a little by leaving.
    """

    bids: Array
    is_found: Array
    is_equilibrium: Array
    is_near: Array
    is_late: Array


@dataclass
class Candidates:
    """The least-regret bids found so far in each period."""

    market: Market
    costs: Array
    solver: Solver | None
    bids: Array
    regrets: Array
    allowed: Array

    @property
    def is_open(self) -> Array:
        """Whether a period still lacks an equilibrium."""
        return self.regrets.max(axis=1) > self.allowed

    @property
    def open(self) -> Array:
        return np.flatnonzero(self.is_open)

    def offer(self, rows: Array, bids: Array) -> None:
        if not len(rows):
            return
        part, costs = self.market.take(rows), self.costs[rows]
        gains = regrets(part, costs, bids, self.solver)
        profits = owner_profits(part, costs, clear_market(part, bids))
        better = gains.max(axis=1) < self.regrets[rows].max(axis=1)
        self.bids[rows[better]], self.regrets[rows[better]] = bids[better], gains[better]
        self.allowed[rows[better]] = allowed_regret(profits[better])


def check_slopes(market: Market) -> None:
    flat = (market.beta <= 0) & (market.upper > market.lower).any(axis=0)
    if flat.any():
        raise InputError(
            f"suppliers.csv, column beta: strategic bidding needs a slope above zero, but it is 0 for "
            f"{listing(np.array(market.units)[flat])}. Give them a small slope, such as 0.01."
        )


def equilibrium_solver(market: Market, solver: Solver | None) -> Solver | None:
    """None where a fast path may be taken."""
    solver = response_solver(market, solver)
    return solved_in_pyomo("models/nash.py", solver) if _is_nash_alone_edited(market) else solver


def _is_nash_alone_edited(market: Market) -> bool:
    return has_response_form(market) and not has_nash_form(market)


def find_equilibrium(
    market: Market,
    costs: Array,
    method: str = "kkt",
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    *,
    checks_regret: bool = True,
    seconds: float = SEARCH_SECONDS,
) -> Search:
    """Where no equilibrium is found, the bids are the best that were tried. Only a quick search skips that check.

    `seconds` is each period's budget, where there is neither a closed form nor a named solver.
    """
    check_choice("equilibrium method", method, METHODS)
    solver = equilibrium_solver(market, solver)
    if solver is None and not checks_regret:
        bids, is_reached = stationary_bids(market, costs)
        never = np.zeros(len(market), bool)
        return Search(bids, np.zeros((len(market), len(market.owners))), never, never, is_reached, never)
    if solver is None and not market.is_pool:
        size, work = 1, partial(_search_period, method, seconds)
    else:
        size, work = POOL_BATCH if solver is None else 2, partial(_solve_batch, method, solver)
    batches = [slice(start, start + size) for start in range(0, len(market), size)]
    tasks = [(market.take(rows), costs[rows]) for rows in batches]
    parts = list(each(work, tasks, executor, progress, "Equilibrium"))
    return Search(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def converged_bids(
    market: Market, costs: Array, executor: Executor | None, progress: Progress | None, seconds: float
) -> Converged:
    """Quicker than an equilibrium away from a single price, because no distant deviation is tried."""
    bids, is_found = stationary_bids(market, costs)
    is_near, is_late = np.zeros((2, len(market)), bool)
    rows = np.flatnonzero(~is_found)
    tasks = [(market.take([t]), costs[t]) for t in rows]
    for t, found in zip(rows, each(partial(_converge, seconds), tasks, executor, progress, "Equilibrium"), strict=True):
        bids[t], is_found[t], is_near[t], is_late[t] = found
    return Converged(bids, is_found, np.zeros(len(market), bool), is_near, is_late)


def _converge(seconds: float, task: tuple[Market, Array]) -> tuple[Array, bool, bool, bool]:
    market, costs = task
    try:
        search = PeriodSearch(market, costs, seconds)
        trial = search.converged()
    except DegenerateError:
        return costs, False, False, False
    if trial is None:
        return costs, False, False, search.is_late
    return trial.point.bids, True, not trial.is_local, search.is_late


def _search_period(method: str, seconds: float, task: tuple[Market, Array]) -> Search:
    market, costs = task
    stationary, is_reached = stationary_bids(market, costs)
    try:
        search = PeriodSearch(market, costs[0], seconds)
        trial = search.equilibrium(stationary[0] if is_reached[0] and method == "kkt" else None, method)
    except DegenerateError:
        return _solve_batch(method, None, task)
    # Where prices are not unique, those of the market's own clearing count.
    bids = trial.point.bids[None]
    profits = owner_profits(market, costs, clear_market(market, bids))
    gains, allowed = np.maximum(trial.most - profits, 0), allowed_regret(profits)
    return Search(
        bids=bids,
        regrets=gains,
        is_proven=np.array([trial.is_exact.all()]),
        is_unbeaten=gains.max(axis=1) <= allowed,
        is_local=(trial.nearby - profits).max(axis=1) <= allowed,
        is_late=np.array([search.is_late]),
    )


def _solve_batch(method: str, solver: Solver | None, task: tuple[Market, Array]) -> Search:
    """By exact best responses: in closed form, or from the models."""
    market, costs = task
    at_cost = np.clip(costs, market.alpha_min, market.alpha_max)
    unknown = np.full((len(market), len(market.owners)), np.inf)
    bids, is_late = at_cost.copy(), np.zeros(len(market), bool)
    if method == "kkt":
        bids, is_late = _stacked_conditions(market, costs, solver)
    found = Candidates(market, costs, solver, bids, unknown, np.zeros(len(market)))
    try:
        if method == "kkt":
            found.offer(found.open, bids)
        # The conditions are only necessary. Where a distant deviation pays, best responses take over, unless they know
        # nothing of an edit to those conditions.
        if method != "kkt" or not _is_nash_alone_edited(market):
            _iterate(found, found.bids, range(len(market.owners)), solver)
            if market.is_pool and len(found.open):
                _restart(found, at_cost)
    except SolverLimitError:
        if not _has_time_limit(solver):
            raise
        is_late |= found.is_open
    is_local, is_proven = ~found.is_open, np.isfinite(found.regrets.max(axis=1))
    if not market.is_pool and has_response_form(market) and has_nash_form(market):
        for t in found.open:
            with suppress(DegenerateError):
                search = PeriodSearch(market.take([t]), costs[t], np.inf)
                is_local[t] = search.judged_nearby(search.regimes.cleared(found.bids[t])).is_local
    for t in np.flatnonzero(~is_proven):
        found.regrets[t], found.allowed[t] = _nearby_regrets(market.take([t]), costs[t], found.bids[t])
    return Search(found.bids, found.regrets, is_proven, ~found.is_open, is_local, is_late)


def _has_time_limit(solver: Solver | None) -> bool:
    return solver is not None and solver.time_limit is not None


def _nearby_regrets(market: Market, costs: Array, bids: Array) -> tuple[Array, float]:
    """What small changes gain each owner in one period, and the regret allowed. It needs no best-response model."""
    profits = owner_profits(market, costs[None], clear_market(market, bids[None]))
    most = profits[0]
    if has_response_form(market):
        with suppress(DegenerateError):
            search = PeriodSearch(market, costs, np.inf)
            most = search.judged_nearby(search.regimes.cleared(bids)).nearby
    return np.maximum(most - profits[0], 0), float(allowed_regret(profits)[0])


def starting_bids(market: Market, t: int, costs: Array) -> Array:
    """Where the first-order conditions lead, or else owners who respond in turn. Failing both, the costs."""
    try:
        bids = converged_bids(market.take([t]), costs[[t]], None, None, SEARCH_SECONDS).bids[0]
    except SolveError:
        bids = costs[t]
    return np.clip(bids, market.alpha_min, market.alpha_max)


def build_nash(
    market: Market, t: int, costs: Array, big_m_scale: float = BIG_M_SCALES[0], *, keeps_every_line: bool = False
) -> Any:
    """The model, with a start if it has limits, so that a solver has an incumbent from the outset."""
    game = replace(market.bidding_game(t), keeps_every_line=keeps_every_line)
    named = dict(zip(market.units, market.cost_form.cost(costs[t]).tolist(), strict=True))
    model = declared.nash_model(game, named, big_m_scale)
    if model.with_min or model.with_max or model.rest.inequalities:
        with suppress(SolveError):  # a market that cannot clear is reported when its model is solved
            outcome = clear_market(market.take([t]), starting_bids(market, t, costs)[None])
            set_start(model, zip(model.dispatch.values(), outcome.dispatch[0].tolist(), strict=True))
    return model


def _stacked_conditions(market: Market, costs: Array, solver: Solver | None) -> tuple[Array, Array]:
    """The bids, and whether the solver stopped at its time limit. They are then its incumbent, or else its start."""
    is_late = np.zeros(len(market), bool)
    if solver is None:
        return stationary_bids(market, costs)[0], is_late
    bids = costs.copy()
    for t in range(len(market)):
        build = partial(build_nash, market, t, costs)
        try:
            model, solved = solve_widening(
                build, solver, market.periods[t], retries_infeasible=False, keeps_incumbent=_has_time_limit(solver)
            )
        except InfeasibleError:
            continue  # no point meets every owner's conditions, so iteration starts from cost
        except SolverLimitError:
            if not _has_time_limit(solver):
                raise
            bids[t], is_late[t] = starting_bids(market, t, costs), True
        else:
            bids[t], is_late[t] = [bid.value for bid in model.bid.values()], not solved.is_optimal
    return np.clip(bids, market.alpha_min, market.alpha_max), is_late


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
        goes_on = ~is_settled & (stalls < patience) & found.is_open[rows]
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
        start[rows] = best_response(market.take(rows), leader, found.costs[rows], at_cost[rows], found.solver)[0]
        found.offer(rows, start[rows])
        _iterate(found, start, [*(o for o in range(len(market.owners)) if o != leader), leader], found.solver)
