"""Huber regression on the costs that past bids imply: squares for small errors, absolute values for large ones."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Sample
from ifmarket.models.estimators.coefficients import cost_model


def robust_model(sample: Sample, thresholds: Mapping[str, float]) -> Any:
    """A convex QP in `model.theta`. An error beyond the supplier's threshold counts only linearly."""
    model = cost_model("robust", sample)
    model.ordinary = pyo.Var(model.observed)
    model.above = pyo.Var(model.observed, within=pyo.NonNegativeReals)
    model.below = pyo.Var(model.observed, within=pyo.NonNegativeReals)

    @model.Constraint(model.observed)
    def split(m: Any, i: str, j: int) -> Any:
        """An error is an ordinary part, measured in thresholds, and an excess."""
        return m.error[i, j] == thresholds[i] * (m.ordinary[i, j] + m.above[i, j] - m.below[i, j])

    @model.Objective()
    def objective(m: Any) -> Any:
        """Huber's loss. The best split keeps the ordinary part within one threshold."""
        return sum(m.ordinary[key] ** 2 / 2 + m.above[key] + m.below[key] for key in m.observed)

    return model
