"""Least squares on the costs that past bids imply."""

from typing import Any

from ifmarket.models.data import Sample
from ifmarket.models.estimators.coefficients import cost_model


def least_squares_model(sample: Sample) -> Any:
    """A convex QP in `model.theta`."""
    model = cost_model("least squares", sample)

    @model.Objective()
    def objective(m: Any) -> Any:
        return sum(m.error[i, j] ** 2 for i, j in m.observed)

    return model
