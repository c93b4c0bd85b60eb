"""Every variable and constraint of a built clearing model, read with Pyomo's standard representation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from ifmarket.compiler.formulas import Formulas, Places
from ifmarket.errors import InputError
from ifmarket.models.data import Array
from ifmarket.models.program import Key

SUPPORTED = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Param, pyo.Expression, pyo.Suffix, pyo.Block)
SETS = (pyo.Set, pyo.RangeSet, pyo.SetOf)


def refuse(what: str) -> NoReturn:
    raise InputError(f"The clearing model, with its extensions, is not in a form that ifmarket can use: {what}.")


@dataclass(frozen=True)
class Matrices:
    """One period's model as numbers. Columns are variables, and rows are constraints from `floor` to `ceiling`.

    The matrix is in (row, column, value) form, and the Hessian in (first, second, curvature) form. The Hessian has each
    pair of columns once, or not at all.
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

    def matrix(self) -> Any:
        return csr_array((self.value, (self.row, self.column)), (len(self.rows), len(self.columns)))


class StandardForm:
    """The model is read once. Its coefficients stay formulas, so `matrices` gives it for any period.

    `columns` are the variables with their keys. `rows` are the constraints with theirs, and whether units pay for them.
    """

    def __init__(
        self, model: Any, columns: Sequence[tuple[Key, Any]], rows: Sequence[tuple[Key, Any, bool]], places: Places
    ) -> None:
        self.columns, self.rows = [key for key, _ in columns], [key for key, _, _ in rows]
        self.is_paid = np.array([is_paid for _, _, is_paid in rows], bool)
        self._position = {id(variable): j for j, (_, variable) in enumerate(columns)}
        bounds = [_unfixed_bounds(variable) for _, variable in columns]

        cost, squares, fixed_cost = self._objective(model)
        floor, ceiling, terms = self._constraints([constraint for _, constraint, _ in rows])
        self.first, self.second = np.array(list(squares), int).reshape(-1, 2).T
        self.row, self.column = np.array(list(terms), int).reshape(-1, 2).T
        parts = [
            [lower for lower, _ in bounds],
            [upper for _, upper in bounds],
            cost,
            list(squares.values()),
            [fixed_cost],
            floor,
            ceiling,
            list(terms.values()),
        ]
        ends = np.cumsum([0, *map(len, parts)])
        self._slices = [slice(start, end) for start, end in pairwise(ends.tolist())]
        self.formulas = Formulas(model, places, [formula for part in parts for formula in part])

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
            refuse(
                f'"{user.name}" couples periods, because it uses {variable.name} of another one. '
                "Mark its extension with ifmarket.whole_day"
            )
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


def check_components(model: Any) -> None:
    for component in model.component_objects(active=True):
        if component.ctype not in SUPPORTED + SETS:
            refuse(f'"{component.name}" is a {component.ctype.__name__}')


def _unfixed_bounds(variable: Any) -> tuple[Any, Any]:
    """A variable's bounds. A fixed variable is unfixed, and both of its bounds are its value."""
    if variable.fixed:
        variable.unfix()
        return variable.value, variable.value
    lower, upper = variable.lower, variable.upper
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
