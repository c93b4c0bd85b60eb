"""What `production_cost` in models/profit.py declares, as numbers that arrays can use."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ifmarket.errors import InputError
from ifmarket.models import profit
from ifmarket.models.data import Array

# Points of (cost, beta, output), over all the sizes that a market has, at which the form must hold.
CHECKED_AT = ((37.0, 0.13, 0.6), (-21.0, 0.0, 83.0), (9100.0, 2.3, -170.0), (3.0, 0.004, 41_000.0))


@dataclass(frozen=True)
class CostForm:
    """By unit: C(P) = fixed + (scale * cost + offset) P + (slope_scale * beta + slope_offset) P^2 / 2.

    The money is referred to the price's node, by the `loss_factor`.
    """

    fixed: Array
    scale: Array
    offset: Array
    slope_scale: Array
    slope_offset: Array
    loss_factor: Array

    @classmethod
    def of(cls, loss_factors: pd.Series) -> "CostForm":
        fixed, scale, offset, slope_scale, slope_offset = _declared(profit.production_cost, tuple(loss_factors.index)).T
        factor = loss_factors.to_numpy()
        return cls(fixed / factor, scale, offset / factor, slope_scale, slope_offset / factor, factor)

    @property
    def is_edited(self) -> bool:
        return bool(self.fixed.any() or self.offset.any() or (self.scale != 1).any() or self.changes_slope)

    @property
    def changes_slope(self) -> bool:
        """Whether marginal cost rises by other than beta, which stays the slope of a bid."""
        return bool(self.slope_offset.any() or (self.slope_scale != 1).any())

    def slope(self, beta: Array) -> Array:
        return self.slope_scale * beta + self.slope_offset

    def level(self, cost: Array) -> Array:
        """Marginal cost at zero output, from `model.cost`. The last axis runs over units."""
        return self.scale * cost + self.offset

    def cost(self, level: Array) -> Array:
        """The way back."""
        return (level - self.offset) / self.scale

    def in_words(self) -> list[str]:
        """Each unit's formula, in its own money."""
        fixed, offset, slope = (terms * self.loss_factor for terms in (self.fixed, self.offset, self.slope_offset))
        return [
            f"{a:g} + ({b:g} cost + {c:g}) P + ({d:g} beta + {e:g}) P^2/2"
            for a, b, c, d, e in zip(fixed, self.scale, offset, self.slope_scale, slope, strict=True)
        ]


@lru_cache(maxsize=64)
def _declared(production_cost: Callable[..., Any], suppliers: tuple[str, ...]) -> Array:
    """Suppliers by the five coefficients. The function is an argument so that a new one is read afresh."""
    model = pyo.ConcreteModel()
    model.suppliers = pyo.Set(initialize=suppliers)
    model.cost, model.beta = (pyo.Param(model.suppliers, mutable=True, initialize=1) for _ in range(2))
    model.output = pyo.Var(initialize=0)
    rows = []
    for supplier in suppliers:
        try:
            rows.append(_coefficients(model, supplier, production_cost(model, supplier, model.output)))
        except InputError:
            raise
        except Exception as error:
            _refuse(supplier, f"it failed with {type(error).__name__}: {error}")
    return np.array(rows).reshape(-1, 5)


def _coefficients(model: Any, supplier: str, expression: Any) -> tuple[float, ...]:
    def at(cost: float, beta: float, output: float) -> float:
        model.cost[supplier], model.beta[supplier], model.output.value = cost, beta, output
        return float(pyo.value(expression))

    if pyo.polynomial_degree(expression) not in (1, 2):
        _refuse(supplier, "it is not a quadratic in output")
    fixed, up, down = at(0, 0, 0), at(0, 0, 1), at(0, 0, -1)
    # Rounding keeps a large constant from leaving a trace in the other terms.
    found = fixed, at(1, 0, 1) - up, (up - down) / 2, 2 * (at(0, 1, 1) - up), up + down - 2 * fixed
    fixed, scale, offset, slope_scale, slope_offset = (round(value, 9) for value in found)
    for cost, beta, output in CHECKED_AT:
        form = fixed + (scale * cost + offset) * output + (slope_scale * beta + slope_offset) / 2 * output**2
        if not math.isclose(at(cost, beta, output), form, rel_tol=1e-6, abs_tol=1e-6):
            _refuse(supplier, "it is not linear in model.cost and model.beta, which are the estimators' unknowns")
    if scale <= 0:
        _refuse(supplier, "it does not rise with model.cost, so no estimator could find that")
    if min(slope_scale, slope_offset) < 0:
        _refuse(supplier, "its marginal cost may fall with output, so a best response would not be proven")
    return fixed, scale, offset, slope_scale, slope_offset


def _refuse(supplier: str, reason: str) -> NoReturn:
    raise InputError(
        f"models/profit.py: production_cost cannot be followed for {supplier}, because {reason}. It may read "
        "model.cost, model.beta and the supplier's name, and must have the form "
        "a + (b * cost + c) * output + (d * beta + e) * output**2."
    )
