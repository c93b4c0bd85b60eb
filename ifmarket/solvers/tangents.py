"""A convex MIQP on a solver that has only MILP: outer approximation by tangents, with a proven error bound."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from ifmarket.errors import SolverLimitError, UnsupportedModelError
from ifmarket.solvers.reformulate import objective_of

FIRST_TANGENTS = 9
MOST_ROUNDS = 100


def solve_by_tangents(model: Any, solve_milp: Callable[[], object], polish: Callable[[], None], gap: float) -> float:
    """Leave the best point found in the model, and return a bound that no point can beat.

    Each square is replaced by its tangents, so the MILP is a relaxation and gives the bound. `polish` improves
    the MILP's point under the true objective. Tangents at both points are added until they meet within `gap`.
    """
    objective = objective_of(model)
    sense, terms = int(objective.sense), generate_standard_repn(objective.expr)
    squared = [a for a, _ in terms.quadratic_vars]
    if any(a is not b or None in a.bounds for a, b in terms.quadratic_vars):
        raise UnsupportedModelError(f"Linearising the {model.name} model needs bounded variables and no cross terms.")
    weights = [sense * c for c in terms.quadratic_coefs]
    linear = terms.constant + sum(c * v for c, v in zip(terms.linear_coefs, terms.linear_vars, strict=True))

    model.tangents = block = pyo.Block()
    block.square = pyo.Var(range(len(squared)), within=pyo.NonNegativeReals)
    block.cuts = pyo.ConstraintList()
    block.relaxed = pyo.Objective(expr=sense * linear + sum(block.square.values()))
    touched: set[tuple[int, float]] = set()

    def add_tangents(points: Any) -> None:
        for k, point in enumerate(points):
            if (key := (k, round(point, 7))) not in touched:
                touched.add(key)
                block.cuts.add(block.square[k] >= weights[k] * key[1] * (2 * squared[k] - key[1]))

    for spaced in np.linspace([v.lb for v in squared], [v.ub for v in squared], FIRST_TANGENTS):
        add_tangents(spaced.tolist())
    variables = list(model.component_data_objects(pyo.Var))
    best, best_values = np.inf, []
    for _ in range(MOST_ROUNDS):
        objective.deactivate()
        block.activate()
        solve_milp()
        bound, points, count = pyo.value(block.relaxed), [v.value for v in squared], len(touched)
        block.deactivate()
        objective.activate()
        polish()
        if (value := sense * pyo.value(objective)) < best:
            best, best_values = value, [v.value for v in variables]
        add_tangents(points)
        add_tangents([v.value for v in squared])
        if best - bound <= gap * max(1.0, abs(best)) or len(touched) == count:
            for variable, saved in zip(variables, best_values, strict=True):
                variable.set_value(saved, skip_validation=True)
            return float(sense * min(bound, best))
    raise SolverLimitError(f"Linearising the {model.name} model left a gap of {best - bound:.3g}. Allow a larger gap.")
