"""An owner's best response, and the regret that it measures."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ifmarket.errors import InfeasibleError, SolveError
from ifmarket.games.lines.equilibrium.model_checks import has_response_form
from ifmarket.games.lines.equilibrium.regime_map import DegenerateError, RegimeMap
from ifmarket.games.lines.equilibrium.regime_walk import Bidder, best_bid
from ifmarket.games.lines.equilibrium.residual_demand import best_markup
from ifmarket.inputs.periods import label
from ifmarket.market.clearing import clear_market
from ifmarket.market.markup import regimes_at
from ifmarket.market.state import Market, Outcome, is_marginal, owner_profits
from ifmarket.models import best_response as declared
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import Solver, SolverChoice
from ifmarket.solvers.forms import solved_in_pyomo
from ifmarket.solvers.gateway import BoundReachedError, Solved, solve

BIG_M_SCALES = (10, 100, 1000)


def response_solver(market: Market, solver: Solver | None) -> Solver | None:
    """None where a fast path may be taken."""
    if has_response_form(market):
        return solver
    if market.cost_form.changes_slope:
        return solver or Solver()
    unreached = "Tables of profit, and offers over scenarios, follow models/profit.py alone."
    return solved_in_pyomo("models/best_response.py", solver, unreached)


def best_response(
    market: Market, owner: int, costs: Array, bids: Array, solver: Solver | None = None
) -> tuple[Array, Array]:
    """All bids, with the owner's replaced by its best; and the most profit that it can make."""
    own, solver = market.owner == owner, response_solver(market, solver)

    def with_own(values: Array) -> Array:
        return np.where(own, np.clip(values, market.alpha_min, market.alpha_max), bids)

    if solver is None and market.is_pool:
        markup, most = best_markup(market, owner, costs, bids)
        best = with_own(costs + markup[:, None])
    else:
        answers = [_one_period(market, t, owner, costs, bids, solver) for t in range(len(market))]
        best, most = with_own(np.array([bid for bid, _ in answers])), np.array([bound for _, bound in answers])

    if not has_response_form(market):
        return best, most

    # A unit at a limit earns the same over a range of bids. Take the one nearest to cost plus markup.
    outcome, (lower, upper) = clear_market(market, best), market.limits
    marginal = is_marginal(outcome.dispatch, lower, upper)
    if (marginal | ~own).all():
        return best, most
    shared = np.nan_to_num(regimes_at(market, outcome).markup(outcome.dispatch))
    if market.is_pool:  # at a kink the owner's marginal units show its markup, and H does not
        setting = marginal & own & (best > market.alpha_min)
        shown = np.where(setting, best - costs, -np.inf).max(axis=1, keepdims=True)
        shared = np.where(np.isfinite(shown), shown, shared)
    at_price = outcome.unit_value - market.beta * outcome.dispatch
    is_full = outcome.dispatch - lower > upper - outcome.dispatch
    settled = np.where(is_full, np.minimum(costs + shared, at_price), np.maximum(costs + shared, at_price))
    tidy = with_own(np.where(lower == upper, costs + shared, np.where(marginal, best, settled)))
    profit, tidy_profit = (
        _profit(market, owner, costs, o) for o in (outcome, clear_market(market, tidy, near=outcome))
    )
    return np.where((tidy_profit >= profit - 1e-11 * (1 + np.abs(profit)))[:, None], tidy, best), most


def _profit(market: Market, owner: int, costs: Array, outcome: Outcome) -> Array:
    return owner_profits(market, costs, outcome)[:, owner]


def build_best_response(
    market: Market,
    t: int,
    owner: int,
    costs: Array,
    bids: Array,
    big_m_scale: float = BIG_M_SCALES[0],
    *,
    keeps_every_line: bool = False,
) -> Any:
    named = [
        dict(zip(market.units, values.tolist(), strict=True)) for values in (market.cost_form.cost(costs[t]), bids[t])
    ]
    game = replace(market.bidding_game(t), keeps_every_line=keeps_every_line)
    return declared.best_response_model(game, market.owners[owner], named[0], named[1], big_m_scale)


def solve_widening(
    build: Callable[[float], Any],
    solver: SolverChoice,
    period: Any,
    *,
    retries_infeasible: bool,
    keeps_incumbent: bool = False,
) -> tuple[Any, Solved]:
    """Solve a model whose price bounds may be too tight, widening them until none binds."""
    for big_m_scale in BIG_M_SCALES:
        model = build(big_m_scale)
        try:
            return model, solve(model, solver, keeps_incumbent=keeps_incumbent)
        except BoundReachedError:
            continue
        except InfeasibleError:
            if model.big_m.is_proven or big_m_scale == BIG_M_SCALES[-1] or not retries_infeasible:
                raise
    raise SolveError(
        f"Period {label(period)}: prices have no bound, because demand can only just be served. "
        "Or a variable of an extension needs bounds."
    )


def _one_period(
    market: Market, t: int, owner: int, costs: Array, bids: Array, solver: Solver | None
) -> tuple[Array, float]:
    if solver is None and (market.owner == owner).sum() == 1:
        regimes = RegimeMap(market.program(t), len(market.units))
        start = np.where(market.owner == owner, market.alpha_min, bids[t])
        with suppress(DegenerateError):
            if found := best_bid(Bidder.of(regimes, market, t, owner, costs[t]), regimes.cleared(start)):
                return found[1].bids, found[0]
    return through_model(market, t, owner, costs, bids, solver)


def through_model(
    market: Market, t: int, owner: int, costs: Array, bids: Array, solver: SolverChoice
) -> tuple[Array, float]:
    def build(big_m_scale: float) -> Any:
        return build_best_response(market, t, owner, costs, bids, big_m_scale)

    model, solved = solve_widening(build, solver, market.periods[t], retries_infeasible=True)
    # Each own unit bids exactly its price. Where the model chose among several valid prices, that makes it so.
    best = bids[t].copy()
    for i in np.flatnonzero(market.owner == owner).tolist():
        name = market.units[i]
        best[i] = pyo.value(model.price + model.rest.value[name]) - market.beta[i] * model.dispatch[name].value
    return best, solved.bound + _fixed_cost(market, owner)


def _fixed_cost(market: Market, owner: int) -> float:
    """The model's profit is after this. It bears on no bid, so the search leaves it out."""
    return float(market.cost_form.fixed @ market.holdings[:, owner])


def regrets(market: Market, costs: Array, bids: Array, solver: Solver | None = None) -> Array:
    """The most that each owner could gain by changing only its own bids."""
    owners, solver = range(len(market.owners)), response_solver(market, solver)
    if market.is_pool and has_response_form(market):
        most = np.column_stack([best_markup(market, o, costs, bids)[1] for o in owners])
    else:
        most = np.array(
            [[_one_period(market, t, o, costs, bids, solver)[1] for o in owners] for t in range(len(market))]
        )
    if has_response_form(market):
        return np.maximum(most - owner_profits(market, costs, clear_market(market, bids)), 0)
    now = [[_profit_in_model(market, t, o, costs, bids, solver) for o in owners] for t in range(len(market))]
    return np.maximum(most - now, 0)


def _profit_in_model(market: Market, t: int, owner: int, costs: Array, bids: Array, solver: SolverChoice) -> float:
    """What an edited model says that the owner's present bids earn. Minus infinity if it forbids them."""

    def build(scale: float) -> Any:
        model = build_best_response(market, t, owner, costs, bids, scale)
        present = dict(zip(market.units, bids[t].tolist(), strict=True))
        model.present_bid = pyo.Constraint(model.own, rule=lambda m, i: m.bid[i] == present[i])
        return model

    try:
        solved = solve_widening(build, solver, market.periods[t], retries_infeasible=True)[1]
        return solved.bound + _fixed_cost(market, owner)
    except InfeasibleError:
        return -np.inf
