"""Least squares on the costs that past bids imply."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.coefficients import cost_model
from ifmarket.models.data import Sample


def least_squares_model(sample: Sample) -> Any:
    """A convex QP in `model.theta`."""
    model = cost_model("least squares", sample)
    model.objective = pyo.Objective(expr=sum(model.error[i, j] ** 2 for i, j in model.observed))
    return model
