"""Whether the best response and the Nash model, as built, are the ones that the fast paths solve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ifmarket.market.cost_form import CostForm
from ifmarket.market.state import Market
from ifmarket.models import best_response, conditions, nash, profit
from ifmarket.models.data import SINGLE_BUS, Array
from ifmarket.models.kkt import bounds, owners, rest
from ifmarket.models.program import BiddingGame, Program
from ifmarket.solvers.forms import has_only, model_check, treats_alike
from ifmarket.solvers.gateway import solve

SHARED = conditions, profit, bounds, rest
MARKET_RULES = {
    "on_bid_curve",
    "balance",
    "at_minimum",
    "at_maximum",
    "rest.feasible",
    "rest.at_marginal_cost",
    "rest.slackness",
}
RESPONSE_RULES = {*MARKET_RULES, "profit"}
NASH_RULES = {
    *MARKET_RULES,
    *("cost_plus_markup", "follows_price", "first_order", "at_cap", "at_floor", "minimum_regime", "maximum_regime"),
    *("rest.follows_price", "rest.first_order", "rest.regime", "lowest_price"),
    *("cuts.signed", "cuts.at_most_fully_up", "cuts.at_most_fully_down", "cuts.one_way"),
}

# The trial: A and B are marginal in the north, and C is full. With a line, D and E are marginal in the south.
UNITS, COST, BETA = list("ABCDE"), np.array([410.0, 430, 150, 980, 1010]), np.array([0.11, 0.16, 0.05, 0.13, 0.09])
IS_SOUTH = np.array([0, 0, 0, 1, 1])
CAPACITY, SOLD, NORTH_LOAD, SOUTH_LOAD, LINE_LIMIT, HIGHEST_BID = 900.0, 310.0, 3700.0, 4300.0, 150.0, 5000.0


def has_response_form(market: Market) -> bool:
    """Whether the fast paths of a best response, and of regret, hold. They need each bid to have its cost's slope."""
    if market.cost_form.changes_slope:
        return False
    return _solves_response(not market.is_pool) and all(_responds_alike(*names) for names in _fleets(market))


def has_nash_form(market: Market) -> bool:
    return _solves_nash(not market.is_pool) and all(_stacks_alike(*names) for names in _fleets(market))


def _fleets(market: Market) -> list[tuple[str, ...]]:
    """Each owner's name, then its units'."""
    fleets = {owner: [owner] for owner in market.owners}
    for unit, o in zip(market.units, market.owner.tolist(), strict=True):
        fleets[market.owners[o]].append(unit)
    return [tuple(names) for names in fleets.values()]


@model_check(best_response, *SHARED)
def _solves_response(has_line: bool) -> bool:
    game = _trial(has_line)
    bids = dict(zip(game.suppliers, (1.2 * COST).tolist(), strict=False))
    model = best_response.best_response_model(game, "A", _costs(), bids)
    if not has_only(model, RESPONSE_RULES):
        return False
    # At a given bid the model must clear the market, and value it as the owner would. That is quicker than optimising.
    model.bid["A"].fix(bids["A"])
    model.profit.deactivate()
    model.any_point = pyo.Objective(expr=model.price)
    solve(model)
    output, paid, offered = _solution(model, bids)
    by_hand = paid[0] * output[0] - pyo.value(profit.total_cost(model, ["A"])) - game.contracts["A"] * model.price.value
    is_profit = np.isclose(pyo.value(model.profit.expr), by_hand, rtol=1e-6) and model.profit.sense == pyo.maximize
    return _clears(output, paid, offered) and is_profit


@model_check(nash, owners, *SHARED)
def _solves_nash(has_line: bool) -> bool:
    game = _trial(has_line)
    model = nash.nash_model(game, {name: _costs()[name] for name in game.suppliers})
    if not has_only(model, NASH_RULES):
        return False
    lowest = solve(model).objective
    output, paid, offered = _solution(model, model.bid.extract_values())
    marginal = [i for i, name in enumerate(game.suppliers) if name != "C"]
    is_nash = _clears(output, paid, offered) and all(_is_best(model, game, i, output, paid) for i in marginal)
    return is_nash and np.isclose(lowest, model.price.value) and model.lowest_price.sense == pyo.minimize


def _costs() -> dict[str, float]:
    """Those that give the trial's marginal costs, whatever `production_cost` adds."""
    return dict(zip(UNITS, CostForm.of(pd.Series(1.0, UNITS)).cost(COST).tolist(), strict=True))


def _solution(model: Any, bids: Mapping[str, float]) -> tuple[Array, Array, Array]:
    """Each unit's output, its price, and the height of its bid at that output."""
    output, paid = (
        np.array([pyo.value(value) for value in part.values()]) for part in (model.dispatch, model.unit_price)
    )
    return output, paid, np.array(list(bids.values())) + BETA[: len(output)] * output


def _clears(output: Array, paid: Array, offered: Array) -> bool:
    """Equation (1), in the trial's regime."""
    has_line, is_marginal = len(output) > 3, np.arange(len(output)) != 2
    served = np.bincount(IS_SOUTH[: len(output)], output)
    loads = [NORTH_LOAD + LINE_LIMIT, SOUTH_LOAD - LINE_LIMIT] if has_line else [NORTH_LOAD]
    return np.allclose([*served, output[2]], [*loads, CAPACITY]) and np.allclose(
        paid[is_marginal], offered[is_marginal]
    )


def _is_best(model: Any, game: BiddingGame, i: int, output: Array, paid: Array) -> bool:
    """The markup identity. Each marginal unit has one marginal rival on its side of the line."""
    name, rival = UNITS[i], {0: 1, 1: 0, 3: 4, 4: 3}[i]
    markup = BETA[rival] * (output[i] - game.contracts[name])
    return bool(np.isclose(paid[i], pyo.value(profit.marginal_cost(model, name)) + markup, rtol=1e-3))


def _trial(has_line: bool) -> BiddingGame:
    count = 5 if has_line else 3
    upper = np.where(np.arange(count) == 2, CAPACITY, np.inf)
    program = _pool(UNITS[:count], BETA[:count], upper, NORTH_LOAD + SOUTH_LOAD * has_line)
    if has_line:
        program = replace(
            program,
            rows=[*program.rows, ("line", "north to south")],
            matrix=np.array([np.ones(count), 1 - IS_SOUTH]),
            floor=np.append(program.floor, -np.inf),
            ceiling=np.append(program.ceiling, NORTH_LOAD + LINE_LIMIT),
            is_paid=np.ones(2, bool),
            direct=np.zeros((2, count)),
            hub=np.array([1.0, 0.0]),
        )
    sold = dict.fromkeys(UNITS[:count], 0.0) | {"A": 0.0 if has_line else SOLD}
    return BiddingGame(program, {name: name for name in sold}, sold, float(program.floor[0]), 0.0, HIGHEST_BID, True)


def _pool(names: Sequence[str], beta: Array, upper: Array, demand: float) -> Program:
    count, balance = len(names), np.array([demand])
    return Program(
        columns=[("dispatch", name) for name in names],
        cost=np.zeros(count),
        slope=beta,
        lower=np.full(count, -np.inf),
        upper=upper,
        holder=np.arange(count),
        rows=[("balance", SINGLE_BUS)],
        matrix=np.ones((1, count)),
        floor=balance,
        ceiling=balance,
        is_paid=np.ones(1, bool),
        direct=np.zeros((1, count)),
        hub=np.ones(1),
    )


def _against_one_rival(owner: str, units: Sequence[str]) -> tuple[BiddingGame, dict[str, float]]:
    holders = dict.fromkeys(units, owner) | {"trial rival": "trial rival"}
    program = _pool(list(holders), np.ones(len(holders)), np.full(len(holders), np.inf), NORTH_LOAD)
    game = BiddingGame(program, holders, dict.fromkeys(holders.values(), SOLD), NORTH_LOAD, 0.0, HIGHEST_BID, True)
    return game, dict.fromkeys(holders, float(COST[0]))


@model_check(best_response, *SHARED)
def _responds_alike(*names: str) -> bool:
    def build(names: list[str]) -> Any:
        game, costs = _against_one_rival(names[0], names[1:])
        return best_response.best_response_model(game, names[0], costs, costs)

    return treats_alike(build, names)


@model_check(nash, owners, *SHARED)
def _stacks_alike(*names: str) -> bool:
    return treats_alike(lambda names: nash.nash_model(*_against_one_rival(names[0], names[1:])), names)
