"""Clearing where no closed form holds: one dense program, by a nearby answer's active set or by HiGHS."""

from typing import Any

import highspy
import numpy as np

from ifmarket.errors import SolveError, UnboundedError
from ifmarket.models.data import Array
from ifmarket.models.program import Program
from ifmarket.solvers import highs


def solve_program(
    program: Program, alpha: Array, guess: Array | None = None, *, is_screened: bool = False
) -> tuple[Array, Array] | None:
    """The columns and row duals, or None if the program is infeasible. `guess` is a nearby solution's columns.

    A program that `is_screened` has only rows that are likely to bind, so they all go in at once.
    """
    alpha = program.costs(alpha)
    if guess is not None and len(guess) == len(alpha) and (solution := from_active_set(program, alpha, guess)):
        return solution
    # Few lines ever bind, so rows go in only once they are violated, unless they are all that bounds a column.
    is_unbounded = (program.slope == 0) & np.isinf(program.upper - program.lower)
    rows = (program.floor == program.ceiling) | program.matrix[:, is_unbounded].any(axis=1) | is_screened
    while True:
        if (found := _solve_rows(program, alpha, rows)) is None:
            return None
        violated = ~rows & _violates(program, found[0])
        if not violated.any():
            return (program.slope.any() and from_active_set(program, alpha, found[0], steps=1)) or found
        rows = rows | violated


def _violates(program: Program, x: Array) -> Array:
    level = program.matrix @ x
    return np.maximum(program.floor - level, level - program.ceiling) > 1e-8 * (1 + np.abs(level))


def _solve_rows(program: Program, alpha: Array, rows: Array) -> tuple[Array, Array] | None:
    count = len(alpha)
    for attempt in (*highs.QP_ATTEMPTS, {}):  # even HiGHS's default will do, because the answer is then polished
        solver: Any = highs.silent(presolve="off", qp_iteration_limit=50 * (count + int(rows.sum())), **attempt)
        solver.addVars(count, program.lower, program.upper)
        solver.changeColsCost(count, np.arange(count, dtype=np.int32), alpha)
        highs.add_rows(solver, program.matrix[rows], program.floor[rows], program.ceiling[rows])
        if program.slope.any():
            steep = np.flatnonzero(program.slope).astype(np.int32)
            starts = np.searchsorted(steep, np.arange(count + 1)).astype(np.int32)
            solver.passHessian(
                count, len(steep), highspy.HessianFormat.kTriangular, starts, steep, program.slope[steep]
            )
        if highs.is_solved(solver):
            solution, duals = solver.getSolution(), np.zeros(len(rows))
            duals[rows] = solution.row_dual
            return np.array(solution.col_value), duals
        if solver.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        if solver.getModelStatus() == highspy.HighsModelStatus.kUnbounded:
            raise UnboundedError("The clearing model is unbounded. Give each variable that lowers its cost a bound.")
    raise SolveError(f"HiGHS could not clear the market: {solver.modelStatusToString(solver.getModelStatus())}.")


def from_active_set(
    program: Program, alpha: Array, x: Array, steps: int = 4, tolerance: float = 1e-6
) -> tuple[Array, Array] | None:
    """The exact optimum, if it has about the same binding constraints as x. Optimality is verified, not assumed."""
    level = program.matrix @ x

    def side(value: Array, low: Array, high: Array) -> Array:
        near = tolerance * (1 + np.abs(value))
        return np.where(value <= low + near, 1, np.where(value >= high - near, -1, 0))

    at_limit, at_bound = side(x, program.lower, program.upper), side(level, program.floor, program.ceiling)
    is_fixed, is_equality = program.lower == program.upper, program.floor == program.ceiling
    for _ in range(steps):
        free, rows = (at_limit == 0) & ~is_fixed, (at_bound != 0) | is_equality
        x = np.where(free, 0, np.where(at_limit >= 0, program.lower, program.upper))
        block = program.matrix[np.ix_(rows, free)]
        system = np.block([[np.diag(program.slope[free]), -block.T], [block, np.zeros((len(block), len(block)))]])
        bound = np.where(at_bound >= 0, program.floor, program.ceiling)[rows]
        target = np.concatenate([-alpha[free], bound - program.matrix[rows] @ x])
        answer = np.linalg.lstsq(system, target, rcond=1e-13)[0]
        if not np.allclose(system @ answer, target, rtol=1e-9, atol=1e-8):
            return None
        y = np.zeros(len(rows))
        x[free], y[rows] = np.split(answer, [free.sum()])
        rent, level = alpha + program.slope * x - y @ program.matrix, program.matrix @ x
        limits = np.where(free, (x < program.lower - 1e-9) * 1 - (x > program.upper + 1e-9), at_limit)
        limits[(at_limit * rent < -1e-9) & ~is_fixed] = 0
        bounds = np.where(rows, at_bound, _violates(program, x) * np.where(level < program.floor, 1, -1))
        bounds[(at_bound * y < -1e-9) & ~is_equality] = 0
        if (limits == at_limit).all() and (bounds == at_bound).all():
            return x, y
        at_limit, at_bound = limits, bounds
    return None
