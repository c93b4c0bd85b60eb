"""Every variable and constraint of a built clearing model, read with Pyomo's standard representation."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from ifmarket.compiler.formulas import Formulas
from ifmarket.errors import InputError
from ifmarket.models.data import Array, Auction
from ifmarket.models.extensions import is_paid
from ifmarket.models.program import Key

# The kind of each of the model's own components, in the order in which they are listed. Any other is "added".
COLUMNS = {
    "dispatch": "dispatch",
    "transfer": "transfer",
    "relief": "relief",
    "net_output": "net_output",
    "": "added",
    "flow": "flow",
    "network.angle": "angle",
    "accepted": "accepted",
}
ROWS = {
    "balance": "balance",
    "network.limit": "line",
    "": "added",
    "position": "position",
    "network.kirchhoff": "kirchhoff",
    "offered": "offered",
}
READ = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Param, pyo.Expression, pyo.Suffix, pyo.Block)
SETS = (pyo.Set, pyo.RangeSet, pyo.SetOf)
PAID = ("balance", "line", "kirchhoff")


def refuse(what: str) -> NoReturn:
    raise InputError(f"The clearing model, with its extensions, cannot be carried through: {what}.")


def key_of(component: Any, kinds: dict[str, str]) -> Key:
    family = component.parent_component().name
    return (kinds[family], component.index()) if family in kinds else ("added", component.name)


@dataclass(frozen=True)
class Matrices:
    """One period. The matrix is in (row, column, value) form, and the Hessian in (first, second, curvature) form.

    The Hessian has each pair of columns once, or not at all.
    """

    columns: list[Key]
    lower: Array
    upper: Array
    cost: Array
    first: Array
    second: Array
    curvature: Array
    fixed_cost: float
    rows: list[Key]
    floor: Array
    ceiling: Array
    is_paid: Array
    row: Array
    column: Array
    value: Array


class StandardForm:
    """The model is read once. Its coefficients stay formulas, so `matrices` gives it for any period."""

    def __init__(self, model: Any, auction: Auction) -> None:
        _check_components(model)
        bounds = _columns(model)
        self.columns = [key_of(variable, COLUMNS) for variable, _, _ in bounds]
        self._position = {id(variable): j for j, (variable, _, _) in enumerate(bounds)}
        constraints = _in_order(model.component_data_objects(pyo.Constraint, active=True), ROWS)
        self.rows = [key_of(constraint, ROWS) for constraint in constraints]
        self.is_paid = np.array(
            [key[0] in PAID or is_paid(model, c) for key, c in zip(self.rows, constraints, strict=True)]
        )

        cost, squares, fixed_cost = self._objective(model)
        floor, ceiling, terms = self._constraints(constraints)
        self.first, self.second = np.array(list(squares), int).reshape(-1, 2).T
        self.row, self.column = np.array(list(terms), int).reshape(-1, 2).T
        parts = [
            [lower for _, lower, _ in bounds],
            [upper for _, _, upper in bounds],
            cost,
            list(squares.values()),
            [fixed_cost],
            floor,
            ceiling,
            list(terms.values()),
        ]
        ends = np.cumsum([0, *map(len, parts)])
        self._slices = [slice(start, end) for start, end in pairwise(ends.tolist())]
        self.formulas = Formulas(model, auction, [formula for part in parts for formula in part])

    def matrices(self, evaluated: Array) -> Matrices:
        numbers = self.formulas.filled(evaluated)
        lower, upper, cost, curvature, fixed_cost, floor, ceiling, value = (numbers[part] for part in self._slices)
        return Matrices(
            columns=self.columns,
            lower=lower,
            upper=upper,
            cost=cost,
            first=self.first,
            second=self.second,
            curvature=curvature,
            fixed_cost=float(fixed_cost[0]),
            rows=self.rows,
            floor=floor,
            ceiling=ceiling,
            is_paid=self.is_paid,
            row=self.row,
            column=self.column,
            value=value,
        )

    def _column(self, variable: Any, user: Any) -> int:
        if id(variable) not in self._position:
            refuse(f'"{user.name}" couples periods, because it uses {variable.name} of another one')
        return self._position[id(variable)]

    def _objective(self, model: Any) -> tuple[list[Any], dict[tuple[int, int], Any], Any]:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1 or not objectives[0].is_minimizing():
            refuse(f"it must minimise one objective, but has {[objective.name for objective in objectives]}")
        objective = objectives[0]
        terms = generate_standard_repn(objective.expr, compute_values=False)
        if terms.nonlinear_expr is not None:
            refuse(
                f'the objective "{objective.name}" is neither linear nor quadratic in {terms.nonlinear_vars[0].name}'
            )
        cost: list[Any] = [0] * len(self.columns)
        for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
            cost[self._column(variable, objective)] = coefficient
        squares = {}
        for pair, coefficient in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
            j, k = (self._column(variable, objective) for variable in pair)
            squares[j, k] = 2 * coefficient if j == k else coefficient
        return cost, squares, terms.constant

    def _constraints(self, constraints: list[Any]) -> tuple[list[Any], list[Any], dict[tuple[int, int], Any]]:
        floor, ceiling, entries = [], [], {}
        for k, constraint in enumerate(constraints):
            lower, body, upper = constraint.to_bounded_expression()
            terms = generate_standard_repn(body, compute_values=False, quadratic=False)
            if not terms.is_linear():
                refuse(f'the constraint "{constraint.name}" is nonlinear')
            floor.append(-np.inf if lower is None else lower - terms.constant)
            ceiling.append(np.inf if upper is None else upper - terms.constant)
            for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
                entries[k, self._column(variable, constraint)] = coefficient
        return floor, ceiling, entries


def _check_components(model: Any) -> None:
    for component in model.component_objects(active=True):
        if component.ctype not in READ + SETS:
            refuse(f'"{component.name}" is a {component.ctype.__name__}')
    for variable in model.component_data_objects(pyo.Var):
        if not (variable.is_continuous() or variable.fixed):
            refuse(f'the integer variable "{variable.name}" leaves it without prices')
    if lacking := [bus for bus in model.buses if bus not in model.balance or not model.balance[bus].active]:
        refuse(f'there is no "balance" at {lacking[0]} to give a price')


def _columns(model: Any) -> list[tuple[Any, Any, Any]]:
    """Each variable with its bounds. A fixed one is a constant, unless the results report it."""
    columns = []
    for variable in _in_order(model.component_data_objects(pyo.Var), COLUMNS):
        if not variable.fixed:
            lower, upper = variable.lower, variable.upper
            columns.append((variable, -np.inf if lower is None else lower, np.inf if upper is None else upper))
        elif key_of(variable, COLUMNS)[0] in ("dispatch", "transfer", "flow", "added"):
            columns.append((variable, variable.value, variable.value))
            variable.unfix()
    return columns


def _in_order(components: Any, kinds: dict[str, str]) -> list[Any]:
    rank = {kind: k for k, kind in enumerate(kinds.values())}
    return sorted(components, key=lambda component: rank[key_of(component, kinds)[0]])
