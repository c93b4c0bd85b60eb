"""Rewriting complementarity and disjunctions for a mixed-integer solver, and telling what class a model is in."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import InequalityExpression
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.mpec import Complementarity
from pyomo.repn import generate_standard_repn

from ifmarket.errors import UnsupportedModelError


def active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True))


def needs_rewriting(model: Any) -> bool:
    """HiGHS would skip these components and call the rest optimal."""
    return any(
        next(model.component_objects(kind, active=True), None) is not None
        for kind in (Complementarity, Disjunct, Disjunction)
    )


def update_big_m(model: Any) -> None:
    """Make a strategic model's bounds follow any Params that were changed after it was built."""
    if hasattr(model, "big_m"):
        model.big_m.update(model)


def rewrite(model: Any, sos1: bool) -> None:
    """Turn each complementarity into an SOS1 set or a binary, in place. Every big-M comes from variable bounds."""
    pairs = [c for c in active(model, Complementarity) if all(isinstance(a, InequalityExpression) for a in c._args)]
    model.rewritten = block = pyo.Block()
    block.side = pyo.Var(range(len(pairs)), [0, 1], within=pyo.NonNegativeReals)
    block.rows = pyo.ConstraintList()
    if sos1:
        block.one_side = pyo.SOSConstraint(range(len(pairs)), rule=lambda b, k: [b.side[k, 0], b.side[k, 1]], sos=1)
    else:
        block.choice = pyo.Var(range(len(pairs)), within=pyo.Binary)
    for k, pair in enumerate(pairs):
        for side, inequality in enumerate(pair._args):
            amount = inequality.args[1] - inequality.args[0]
            most = compute_bounds_on_expr(amount)[1]
            block.rows.add(block.side[k, side] == amount)
            block.side[k, side].setub(most)
            if sos1:
                continue
            if most is None:
                raise UnsupportedModelError(f"{pair.name} needs bounds on its variables, or a solver with SOS1.")
            block.rows.add(block.side[k, side] <= most * (block.choice[k] if side else 1 - block.choice[k]))
        pair.deactivate()
    if active(model, Complementarity):
        pyo.TransformationFactory("mpec.simple_disjunction").apply_to(model)
    if active(model, Disjunction):
        try:
            pyo.TransformationFactory("gdp.bigm").apply_to(model)
        except GDP_Error as error:
            raise UnsupportedModelError(f"A disjunction needs bounds on its variables: {error}") from error
    if loose := active(model, Disjunct):
        raise UnsupportedModelError(f"The disjunct {loose[0].name} belongs to no disjunction.")
    for kind in (Complementarity, Disjunct, Disjunction):
        for component in list(model.component_objects(kind, active=True)):
            component.deactivate()


def objective_of(model: Any) -> Any:
    objectives = active(model, pyo.Objective)
    if len(objectives) != 1:
        raise UnsupportedModelError(f"The {model.name} model needs one active objective, but has {len(objectives)}.")
    return objectives[0]


@contextmanager
def linear_objective(model: Any, kind: str) -> Iterator[None]:
    """Hide squares whose coefficients are zero, as those of flat costs are. A solver of LPs would refuse them."""
    objective = objective_of(model)
    written = objective.expr
    if kind in ("LP", "MILP"):
        drop_zero_squares(objective)
    try:
        yield
    finally:
        if objective.expr is not written:
            objective.expr = written


def drop_zero_squares(objective: Any) -> None:
    """Write an objective as linear, if it is so at the Params' present values."""
    if generate_standard_repn(objective.expr, compute_values=False).is_linear():
        return
    terms = generate_standard_repn(objective.expr)
    if terms.nonlinear_expr is None and not any(terms.quadratic_coefs):
        pairs = zip(terms.linear_coefs, terms.linear_vars, strict=True)
        objective.expr = terms.constant + sum(coefficient * variable for coefficient, variable in pairs)


def forget_duals(model: Any) -> None:
    if model.component("dual") is not None:
        model.dual.clear()


def integers_of(model: Any) -> list[Any]:
    return [
        v
        for v in model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
        if not v.fixed and v.is_integer()
    ]


def classify(model: Any) -> str:
    """LP, MILP, QP or MIQP. Anything that a convex QP solver cannot be trusted with is "nonconvex"."""
    objective = objective_of(model)
    terms = generate_standard_repn(objective.expr)
    prefix = "MI" if integers_of(model) or active(model, pyo.SOSConstraint) else ""
    is_linear = all(c.body.polynomial_degree() in (0, 1) for c in active(model, pyo.Constraint))
    if not is_linear or terms.nonlinear_expr is not None or not is_convex_quadratic(terms, int(objective.sense)):
        return f"nonconvex {prefix}NLP"
    return prefix + ("QP" if any(terms.quadratic_coefs) else "LP")


def is_convex_quadratic(terms: Any, sense: int) -> bool:
    """HiGHS accepts some nonconvex QPs and reports a local point as optimal."""
    if all(a is b for a, b in terms.quadratic_vars):
        return all(sense * c >= 0 for c in terms.quadratic_coefs)
    position = {key: k for k, key in enumerate({id(v) for pair in terms.quadratic_vars for v in pair})}
    hessian = np.zeros((len(position), len(position)))
    for (a, b), coefficient in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
        hessian[position[id(a)], position[id(b)]] += sense * coefficient
    curvature = np.linalg.eigvalsh(hessian + hessian.T)
    return bool(curvature[0] >= -1e-10 * abs(curvature[-1]))
