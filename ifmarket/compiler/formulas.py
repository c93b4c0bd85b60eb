"""A model's coefficients as formulas in its Params, worked out for many periods at once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr

from ifmarket.models.data import Array, Filling

Values = Mapping[str, Array]  # by the name of a Param: periods by its indices
Places = dict[int, tuple[str, int]]  # by the id of a Param's entry: its name, and its place in the values

ARITHMETIC = (
    numeric_expr.SumExpression,
    numeric_expr.ProductExpression,
    numeric_expr.DivisionExpression,
    numeric_expr.NegationExpression,
    numeric_expr.PowExpression,
)


def places_of(model: Any, names: Iterable[str], filling: Filling | None) -> Places:
    """Locate the Params' entries that take each period's data. An entry that the model itself sets is a constant."""
    places = {}
    for name in names:
        param, given = model.find_component(name), filling[1].get(name) if filling else None
        for k, index in enumerate(param.index_set()):
            value = param[index](exception=False)
            if value is None or (given is not None and value == given[k]):
                places[id(param[index])] = name, k
    return places


class Formulas:
    """The coefficients of a model, as Pyomo expressions in its Params.

    `branches_on` names the Params that appear in anything but arithmetic, such as a condition. If there are none, an
    identity that holds at random values of the Params holds at all values.
    """

    def __init__(self, model: Any, places: Places, formulas: Sequence[Any]) -> None:
        self.model, self.places = model, places  # the model keeps its Params' ids in use
        self.branches_on: set[str] = set()
        self.constants, varying = np.zeros(len(formulas)), list[int]()
        self.others: dict[int, Any] = {}
        # Most formulas are one Param times a number, and those are worked out together.
        multiples: dict[str, list[tuple[int, int, float]]] = {}
        for k, formula in enumerate(formulas):
            if not self._params_in(formula):
                self.constants[k] = pyo.value(formula)
                continue
            if multiple := self._multiple(formula):
                multiples.setdefault(multiple[0], []).append((len(varying), *multiple[1:]))
            else:
                self.others[len(varying)] = formula
            varying.append(k)
        self.varying = np.array(varying, int)
        self.multiples = {
            name: [np.array(part) for part in zip(*rows, strict=True)] for name, rows in multiples.items()
        }

    def _params_in(self, node: Any) -> set[str]:
        if place := self.places.get(id(node)):
            return {place[0]}
        if _is_leaf(node):
            return set()
        names = set().union(*map(self._params_in, node.args))
        if not (isinstance(node, ARITHMETIC) or node.is_named_expression_type()):
            self.branches_on |= names
        return names

    def _multiple(self, node: Any) -> tuple[str, int, float] | None:
        if place := self.places.get(id(node)):
            return *place, 1.0
        if isinstance(node, numeric_expr.NegationExpression):
            factor, inner = -1.0, self._multiple(node.args[0])
        elif isinstance(node, numeric_expr.ProductExpression) and isinstance(node.args[0], int | float):
            factor, inner = node.args[0], self._multiple(node.args[1])
        else:
            return None
        return None if inner is None else (inner[0], inner[1], factor * inner[2])

    def evaluate(self, values: Values) -> Array:
        """The values of the formulas that depend on Params, with a row for each period."""
        numbers = np.empty((len(self.varying), len(next(iter(values.values())))))
        for name, (at, index, factor) in self.multiples.items():
            numbers[at] = (values[name][:, index] * factor).T
        for k, formula in self.others.items():
            numbers[k] = self._value(formula, values)
        return numbers.T

    def filled(self, evaluated: Array) -> Array:
        """The values of all the formulas, constants included, from one period's row of `evaluate`."""
        numbers = self.constants.copy()
        numbers[self.varying] = evaluated
        return numbers

    def _value(self, node: Any, values: Values) -> Any:
        if place := self.places.get(id(node)):
            return values[place[0]][:, place[1]]
        if _is_leaf(node):
            return pyo.value(node)
        parts = [self._value(part, values) for part in node.args]
        if isinstance(node, ARITHMETIC):
            return node._apply_operation(parts)
        return np.vectorize(lambda *numbers: node._apply_operation(numbers))(*parts)


def _is_leaf(node: Any) -> bool:
    return isinstance(node, (int, float, np.number)) or not node.is_expression_type()
