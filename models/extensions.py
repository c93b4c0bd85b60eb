"""Constraints that users add to the clearing model, read back as linear rows that every other model can use."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from ifmarket.errors import InputError

PASSIVE = (pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Block)
ADVICE = "Only linear constraints on one period's dispatch, flow and transfer can be carried through."


@dataclass(frozen=True)
class AddedRow:
    """lower <= sum of terms <= upper. A term's key is ("dispatch", supplier), ("flow", line) or ("transfer", link)."""

    constraint: Any
    terms: dict[tuple[str, str], float]
    lower: float
    upper: float


def apply_extensions(model: Any, extensions: Sequence[Callable[[Any], object]]) -> list[AddedRow]:
    """Run each extension on the model and return what it added. Anything else that it did is refused by name."""
    rows = []
    for extend in extensions:
        name = f'Extension "{getattr(extend, "__name__", extend)}"'
        before = _snapshot(model)
        components = {id(component) for component in model.component_objects()}
        try:
            returned = extend(model)
        except Exception as error:
            raise InputError(f"{name} failed: {type(error).__name__}: {error}. {ADVICE}") from error
        if getattr(returned, "is_expression_type", bool)():
            raise InputError(f"{name} returned an expression. Add it instead: model.cap = Constraint(expr=...).")
        after = _snapshot(model)
        if changed := [key for key, state in before.items() if after.get(key) != state]:
            raise InputError(f"{name} changed {changed[0]}. Write the change as a new constraint instead.")
        for component in [c for c in model.component_objects(active=True) if id(c) not in components]:
            if component.ctype is pyo.Constraint:
                rows += [_row(model, name, constraint) for constraint in component.values() if constraint.active]
            elif component.ctype not in PASSIVE:
                kind = component.ctype.__name__
                if component.ctype is pyo.Var:
                    kind = "variable" if all(v.is_continuous() for v in component.values()) else "integer variable"
                raise InputError(f'{name} adds the {kind} "{component.name}". {ADVICE}')
    return rows


def _snapshot(model: Any) -> dict[str, Any]:
    """Enough of the model's state to see whether anything that was there has been altered."""
    variables = model.component_data_objects(pyo.Var)
    state: dict[str, Any] = {v.name: (v.bounds, v.fixed and v.value, v.fixed, v.is_continuous()) for v in variables}
    for item in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        parts = item.expr.args if item.ctype is pyo.Constraint else (item.expr, item.sense)
        state[item.name] = tuple(map(id, parts))
    return state | {"alpha": list(map(pyo.value, model.alpha.values()))}


def _row(model: Any, name: str, constraint: Any) -> AddedRow:
    place = f'{name}, constraint "{constraint.name}"'
    body = generate_standard_repn(constraint.body, quadratic=False)
    if not body.is_linear():
        raise InputError(f"{place} is nonlinear. {ADVICE}")
    terms = {}
    for variable, coefficient in zip(body.linear_vars, body.linear_coefs, strict=True):
        family = variable.parent_component().name
        if variable.model() is not model:
            raise InputError(f"{place} couples periods: it uses {variable.name} of another period. {ADVICE}")
        if family not in ("dispatch", "flow", "transfer"):
            raise InputError(f"{place} uses {variable.name}. {ADVICE}")
        terms[family, variable.index()] = float(coefficient)
    lower = -math.inf if constraint.lb is None else constraint.lb - body.constant
    upper = math.inf if constraint.ub is None else constraint.ub - body.constant
    return AddedRow(constraint, terms, lower, upper)
