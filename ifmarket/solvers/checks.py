"""What a solver calls optimal is checked against the model: integers, constraints, and the duals' sign."""

from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from ifmarket.solvers.reformulate import active, objective_of

INTEGRALITY = 1e-4
FEASIBILITY = 1e-5  # of the size of a constraint's terms
STATIONARITY = 1e-3  # of the objective's largest slope


def fault_in_point(model: Any) -> str:
    """Why the loaded point is no solution of the model, or "" if it is one."""
    for variable in model.component_data_objects(pyo.Var):
        if (value := variable.value) is None or variable.fixed or variable.stale:
            continue
        if variable.is_integer() and abs(value - round(value)) > INTEGRALITY:
            return f"the integer variable {variable.name} is {value:g}"
        if not _excess(value, *variable.bounds) <= FEASIBILITY * (1 + abs(value)):
            return f"{variable.name} is {value:g}, outside its bounds"
    for constraint in active(model, pyo.Constraint):
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        level = pyo.value(body, exception=False)
        excess = 0 if level is None else _excess(level, lower, upper)
        if excess > FEASIBILITY and excess > FEASIBILITY * _size(body):
            return f"the constraint {constraint.name} is broken by {excess:g}"
    return ""


def _excess(value: float, lower: float | None, upper: float | None) -> float:
    return max(0 * value, 0 if lower is None else lower - value, 0 if upper is None else value - upper)


def _size(body: Any) -> float:
    terms = generate_standard_repn(body)
    sizes = (abs(c) * max(1, abs(v.value)) for c, v in zip(terms.linear_coefs, terms.linear_vars, strict=True))
    return abs(terms.constant) + sum(sizes)


def sign_of_duals(model: Any) -> int:
    """1 if each dual is the rise in the objective for a rise in its bound, -1 if it is the fall, and 0 if neither.

    The duals must make every variable stationary, unless it is at a bound that it pushes against.
    """
    objective, slopes, pulls = objective_of(model), pyo.ComponentMap(), pyo.ComponentMap()
    sense, terms = int(objective.sense), generate_standard_repn(objective.expr)

    def add(sums: Any, variable: Any, amount: float) -> None:
        sums[variable] = sums.get(variable, 0.0) + sense * amount

    for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
        add(slopes, variable, coefficient)
    for (a, b), coefficient in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
        add(slopes, a, coefficient * (b.value or 0))
        add(slopes, b, coefficient * (a.value or 0))
    for constraint, dual in model.dual.items():
        if dual:
            row = generate_standard_repn(constraint.body)
            for variable, coefficient in zip(row.linear_vars, row.linear_coefs, strict=True):
                add(pulls, variable, dual * coefficient)

    def miss(sign: int) -> float:
        worst = 0.0
        for variable in (*slopes, *pulls):
            push = sign * pulls.get(variable, 0.0) - slopes.get(variable, 0.0)
            bound = variable.ub if push > 0 else variable.lb
            if variable.value is not None:
                worst = max(worst, abs(push) if bound is None else min(abs(push), abs(bound - variable.value)))
        return worst

    allowed = STATIONARITY * (1 + max(map(abs, (*slopes.values(), *pulls.values())), default=0))
    return next((sign for sign in (1, -1) if miss(sign) <= allowed), 0)
