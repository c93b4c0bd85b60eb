"""Clearing any market: in closed form, from the compiled program, or by the Pyomo model on a named solver."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ifmarket.compiler.compiled import build_model
from ifmarket.errors import InputError
from ifmarket.inputs.periods import label
from ifmarket.market.constrained import explain, solve_program
from ifmarket.market.pieces import Pieces
from ifmarket.market.pool import clear_pool
from ifmarket.market.solved_model import solve_clearing
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array
from ifmarket.models.program import Program
from ifmarket.parallel import each
from ifmarket.solvers.catalog import Solver

BATCH = 24


def clear_market(
    market: Market,
    bids: Array | Pieces,
    solver: Solver | None = None,
    executor: Executor | None = None,
    near: Outcome | None = None,
) -> Outcome:
    """Clear every period. `near` is an outcome for similar bids, which spares a network most of the work."""
    pieces = bids if isinstance(bids, Pieces) else Pieces.of_lines(market, bids)
    if steps := pieces.step_counts(market.units):
        market.model.check_steps(steps)
    if solver is None and market.is_pool:
        pieces = _with_markups(market, pieces)
        price, taken = clear_pool(
            pieces.alpha, pieces.beta, pieces.lower, pieces.upper, market.demand, market.demand_slope
        )
        return Outcome.at_one_price(price, pieces.totals(taken))
    guesses = [x for x, _ in near.solutions] if near else [None] * len(market)
    batches = [slice(start, start + BATCH) for start in range(0, len(market), BATCH)]
    tasks = [(market.take(rows), pieces.take(rows), guesses[rows]) for rows in batches]
    return Outcome.joined(list(each(partial(_clear_batch, solver), tasks, executor)))


def _with_markups(market: Market, pieces: Pieces) -> Pieces:
    """At one price an owner fills its flat steps cheapest first, so its impact tilts each of them into a line."""
    if not market.impact:
        return pieces
    alpha, beta = pieces.alpha.copy(), pieces.beta.copy()
    for o in np.flatnonzero(market.impacts):
        own = market.owner[pieces.unit] == o
        lower, order = pieces.lower[:, own], np.argsort(alpha[:, own], axis=1, kind="stable")
        free = np.take_along_axis(pieces.upper[:, own] - lower, order, axis=1)
        cheaper = np.take_along_axis(np.cumsum(free, axis=1) - free, np.argsort(order, axis=1), axis=1)
        others = cheaper + lower.sum(axis=1, keepdims=True) - lower
        alpha[:, own] += market.impacts[o] * (others - market.contracts[:, [o]])
        beta[own] = market.impacts[o]
    return replace(pieces, alpha=alpha, beta=beta)


def _clear_batch(solver: Solver | None, task: tuple[Market, Pieces, Sequence[Any]]) -> Outcome:
    market, offered, guesses = task
    pieces, count, outcomes = offered.within(market), len(offered.unit), []
    for t in range(len(market)):
        program = market.program(t)
        pieced = _with_pieces(program, pieces, t)
        if (program.lower > program.upper).any():
            solution = None
        elif solver is None:
            solution = solve_program(pieced, pieces.alpha[t], guesses[t])
        else:
            solution = solve_clearing(build_clearing(market, offered, t), market, pieces.take([t]), pieced, solver)
        if solution is None:
            raise InputError(f"Period {label(market.periods[t])} cannot be served: {explain(program)}.")
        x = np.concatenate([pieces.totals(solution[0][:count]), solution[0][count:]])
        outcomes.append(Outcome.of_solution(program, len(market.units), x, solution[1]))
    return Outcome.joined(outcomes)


def _with_pieces(program: Program, pieces: Pieces, t: int) -> Program:
    """The program with a column for each piece in place of each unit."""
    others = np.arange(pieces.unit[-1] + 1, len(program.columns))
    source = np.concatenate([pieces.unit, others])
    return replace(
        program,
        columns=[program.columns[j] for j in source.tolist()],
        cost=program.cost[source],
        slope=np.concatenate([pieces.beta, program.slope[others]]),
        lower=np.concatenate([pieces.lower[t], program.lower[others]]),
        upper=np.concatenate([pieces.upper[t], program.upper[others]]),
        matrix=program.matrix[:, source],
    )


def build_clearing(market: Market, pieces: Pieces, t: int) -> Any:
    """The Pyomo model of period t."""
    first, is_step = np.searchsorted(pieces.unit, np.arange(len(market.units))), pieces.is_step
    bids = {
        "alpha": np.where(is_step, 0, pieces.alpha[t])[first],
        "step_price": pieces.alpha[t, is_step],
        "step_size": pieces.upper[t, is_step],
    }
    values = {name: rows[t] for name, rows in market.model.values.items()} | bids
    auction = market.auction(pieces.step_counts(market.units))
    return build_model(auction, market.periods[t], {name: row[None] for name, row in values.items()}, 0)
