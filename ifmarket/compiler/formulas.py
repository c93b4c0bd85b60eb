"""A model's coefficients as formulas in its Params, worked out for many periods at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr

from ifmarket.models.data import Array, Auction

Values = Mapping[str, Array]  # by the name of a Param: periods by its indices

ARITHMETIC = (
    numeric_expr.SumExpression,
    numeric_expr.ProductExpression,
    numeric_expr.DivisionExpression,
    numeric_expr.NegationExpression,
    numeric_expr.PowExpression,
)


def param_sizes(auction: Auction) -> dict[str, int]:
    """The Params that hold a period's data, and how many values each has."""
    counts = {
        ("alpha", "beta", "p_min", "p_max"): len(auction.suppliers),
        ("demand", "demand_slope", "widest_angle"): 1,
        ("load_share", "load_offset"): len(auction.network.buses),
        ("step_price", "step_size"): sum(auction.steps.values()),
        ("impact", "contract"): len(auction.strategic),
    }
    return {name: count for names, count in counts.items() for name in names}


class Formulas:
    """A Param to which the model gave a value of its own is a constant. The others take each period's data.

    `branches_on` names the Params inside anything but arithmetic. Without those, a formula that is right at random
    values is right at all.
    """

    def __init__(self, model: Any, auction: Auction, formulas: Sequence[Any]) -> None:
        self.model, self.places = model, {}  # the model keeps its Params' ids in use
        self.branches_on: set[str] = set()
        for name in param_sizes(auction):
            param, given = model.component(name), auction.filling[1].get(name) if auction.filling else None
            for k, index in enumerate(param.index_set()):
                value = param[index](exception=False)
                if value is None or (given is not None and value == given[k]):
                    self.places[id(param[index])] = name, k
        self.varying = [k for k, formula in enumerate(formulas) if self._params_in(formula)]
        self.formulas, varying = [formulas[k] for k in self.varying], set(self.varying)
        self.constants = np.array([0.0 if k in varying else pyo.value(f) for k, f in enumerate(formulas)], float)

    def _params_in(self, node: Any) -> set[str]:
        if place := self.places.get(id(node)):
            return {place[0]}
        if isinstance(node, int | float | np.number) or not node.is_expression_type():
            return set()
        names = set().union(*map(self._params_in, node.args))
        if not (isinstance(node, ARITHMETIC) or node.is_named_expression_type()):
            self.branches_on |= names
        return names

    def evaluate(self, values: Values) -> Array:
        """Periods by the formulas that vary."""
        numbers = np.empty((len(self.formulas), len(values["demand"])))
        for k, formula in enumerate(self.formulas):
            numbers[k] = self._value(formula, values)
        return numbers.T

    def filled(self, evaluated: Array) -> Array:
        """All the formulas, from one period's row of `evaluate`."""
        numbers = self.constants.copy()
        numbers[self.varying] = evaluated
        return numbers

    def _value(self, node: Any, values: Values) -> Any:
        if place := self.places.get(id(node)):
            return values[place[0]][:, place[1]]
        if isinstance(node, int | float | np.number) or not node.is_expression_type():
            return pyo.value(node)
        parts = [self._value(part, values) for part in node.args]
        if isinstance(node, ARITHMETIC):
            return node._apply_operation(parts)
        return np.vectorize(lambda *numbers: node._apply_operation(numbers))(*parts)
