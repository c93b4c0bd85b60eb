"""Proving a nonlinear model convex, so that a local solver's optimum is the global one.

The proof knows convex quadratics, and sums of powers, exp, log and sqrt of linear expressions. Nothing else passes.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import numeric_expr
from pyomo.repn import generate_standard_repn

from ifmarket.solvers.reformulate import active, is_convex_quadratic, objective_of

CONVEX, CONCAVE = 1, -1
FUNCTIONS = {"exp": CONVEX, "log": CONCAVE, "log10": CONCAVE, "sqrt": CONCAVE}


def is_convex(model: Any) -> bool:
    objective = objective_of(model)
    for constraint in active(model, pyo.Constraint):
        if constraint.has_ub() and not _curves(constraint.body, CONVEX):
            return False
        if constraint.has_lb() and not _curves(constraint.body, CONCAVE):
            return False
    return _curves(objective.expr, CONVEX if objective.is_minimizing() else CONCAVE)


def _curves(expression: Any, way: int) -> bool:
    """Whether the expression is known to be convex, or concave, as `way` asks."""
    if pyo.polynomial_degree(expression) in (0, 1, 2):
        return is_convex_quadratic(generate_standard_repn(expression), way)
    if expression.is_named_expression_type():
        return _curves(expression.expr, way)
    if isinstance(expression, numeric_expr.SumExpression):
        return all(_curves(term, way) for term in expression.args)
    if isinstance(expression, numeric_expr.NegationExpression):
        return _curves(expression.args[0], -way)
    if isinstance(expression, numeric_expr.UnaryFunctionExpression):
        return _is_linear(expression.args[0]) and FUNCTIONS.get(expression.getname()) == way
    if isinstance(expression, numeric_expr.PowExpression):
        return _curvature_of_power(*expression.args) == way
    if isinstance(expression, numeric_expr.ProductExpression | numeric_expr.DivisionExpression):
        left, right = expression.args
        if pyo.is_fixed(right):
            return _multiple_curves(pyo.value(right), left, way)
        if pyo.is_fixed(left) and isinstance(expression, numeric_expr.ProductExpression):
            return _multiple_curves(pyo.value(left), right, way)
    return False


def _multiple_curves(factor: float, expression: Any, way: int) -> bool:
    return factor == 0 or _curves(expression, way if factor > 0 else -way)


def _curvature_of_power(base: Any, exponent: Any) -> int | None:
    if not (_is_linear(base) and pyo.is_fixed(exponent)):
        return None
    power, least = pyo.value(exponent), compute_bounds_on_expr(base)[0]
    if power > 0 and power % 2 == 0:
        return CONVEX
    if least is None or least < 0:
        return None
    return CONCAVE if 0 < power < 1 else CONVEX


def _is_linear(expression: Any) -> bool:
    return pyo.polynomial_degree(expression) in (0, 1)
