"""Reading a solver's answer to the clearing model, and polishing it against that same model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from ifmarket.compiler.standard_form import COLUMNS, ROWS, key_of
from ifmarket.errors import InfeasibleError, SolveError
from ifmarket.inputs.periods import label
from ifmarket.market.constrained import from_active_set
from ifmarket.market.pieces import Pieces
from ifmarket.market.pool import share_ties
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.models.program import Program
from ifmarket.solvers.catalog import Solver
from ifmarket.solvers.gateway import solve

POLISH = 1e-5  # of the cost: a polished answer that differs by more is another answer


def solve_clearing(
    model: Any, market: Market, pieces: Pieces, program: Program, solver: Solver
) -> tuple[Array, Array] | None:
    """The columns and duals of `program`, which is the model compiled and cut into `pieces`. None if infeasible."""
    try:
        solve(model, solver)
    except InfeasibleError:
        return None
    costs, x = program.costs(pieces.alpha[0]), _columns(model, pieces, program)
    y = _row_duals(model, program, costs, x)

    # Solvers stop within a tolerance, and SCIP gives no duals. The constraints that bind at their answer fix both.
    for tolerance in (1e-6, 1e-4) if y is None or (program.slope > 0).all() else ():
        if exact := from_active_set(program, costs, x, tolerance=tolerance):
            before, after = ((costs + program.slope / 2 * point) @ point for point in (x, exact[0]))
            if abs(after - before) > POLISH * (1 + np.abs(costs) @ np.abs(x) + abs(before)):
                raise SolveError(
                    f"{solver.label}'s answer for period {label(model.period)} is not the model's optimum."
                )
            x, y = exact
            break
    if market.is_pool and not market.impact:
        return _among_optima(program, costs, x, y)
    if y is None:
        raise SolveError(f"{solver.label} gives no duals, and period {label(model.period)}'s prices need them.")
    return x, y


def _columns(model: Any, pieces: Pieces, program: Program) -> Array:
    """A variable that nothing uses has no value. A column that the compiler added follows from its one row."""
    values = {key_of(v, COLUMNS): v.value for v in model.component_data_objects(pyo.Var)}
    x = np.clip([values.get(key) or 0.0 for key in program.columns], program.lower, program.upper)
    x[: len(pieces.unit)] = pieces.spread(np.array([[v.value or 0.0 for v in model.dispatch.values()]]))[0]
    for j in program.columns_of("excess"):
        balance = model.balance[program.columns[j][1]]
        x[j] = balance.lslack()
    for j in program.columns_of("cost"):
        k = program.rows.index(program.columns[j])
        x[j] = program.matrix[k] @ x - program.floor[k]
    return x


def _row_duals(model: Any, program: Program, costs: Array, x: Array) -> Array | None:
    """None if the solver gave none, or if a row is a variable's bound, for which it gives none."""
    if not len(model.dual) or len(program.rows_of("bound")):
        return None
    duals = {key_of(constraint, ROWS): dual for constraint, dual in model.dual.items()}
    duals |= {program.columns[j]: -costs[j] - program.slope[j] * x[j] for j in program.columns_of("cost")}
    return np.array([duals.get(row, 0.0) for row in program.rows])


def _among_optima(program: Program, alpha: Array, x: Array, y: Array | None) -> tuple[Array, Array]:
    """Ties, and demand that ends on a step, give the model many optima. Take the one that the rules of `pool` name."""
    near = 1e-6 * (1 + np.abs(x))
    offered, is_taken = alpha + program.slope * x, x > program.lower + near
    if y is None or not np.any(is_taken & (x < program.upper - near)):
        movable = offered[program.upper > program.lower]
        y = np.array([offered[is_taken].max() if is_taken.any() else min(movable, default=alpha.min())])
    is_tied = (program.slope == 0) & np.isclose(alpha, y[0], rtol=1e-9, atol=1e-7)
    return share_ties(x[None], is_tied[None], program.lower[None], program.upper[None], program.floor)[0], y
