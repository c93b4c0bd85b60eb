"""The inverse problem: the LP (9), with the normalisation of section 5."""

from collections.abc import Collection, Mapping
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.coefficients import cost_model
from ifmarket.models.data import Sample


def inverse_model(sample: Sample, alpha_min: float, alpha_max: float, medians: Mapping[str, int]) -> Any:
    """Find the costs under which past bids come closest to equilibria. `medians` is each supplier's period k_i."""
    seen = sample.observations
    model = cost_model("inverse LP", sample)
    marginal: dict[int, list[str]] = {j: [] for j in model.periods}
    for i, j in seen:
        marginal[j].append(i)
    model.marginal = pyo.Set(model.periods, initialize=marginal)
    model.slack = pyo.Var(model.observed, within=pyo.NonNegativeReals, doc="y")
    model.residual = pyo.Var(model.periods, doc="epsilon")
    model.worst = pyo.Var(within=pyo.NonNegativeReals, doc="The infinity norm of epsilon")
    model.objective = pyo.Objective(expr=model.worst)

    @model.Expression(model.observed)
    def gradient(m: Any, i: str, j: int) -> Any:
        """The slope of profit in the supplier's own bid: (10)."""
        return seen[i, j].sensitivity * m.error[i, j]

    @model.Constraint(model.observed)
    def covers_gradient(m: Any, i: str, j: int) -> Any:
        """(9), second line."""
        return m.slack[i, j] >= m.gradient[i, j]

    @model.Constraint(model.periods)
    def duality_gap(m: Any, j: int) -> Any:
        """Moving bids would gain no more than the residual: (9), third line, with bids measured from alpha_min."""
        width = alpha_max - alpha_min
        gain = sum(width * m.slack[i, j] - (seen[i, j].bid - alpha_min) * m.gradient[i, j] for i in m.marginal[j])
        return gain <= m.residual[j]

    @model.Constraint(model.periods)
    def norm(m: Any, j: int) -> Any:
        """The objective of (9). Only training periods count."""
        return m.residual[j] <= m.worst

    @model.Constraint(model.observed)
    def normalisation(m: Any, i: str, j: int) -> Any:
        """(9), fourth line. It is active at each supplier's median observation only."""
        return m.gradient[i, j] == 0

    train_on(model, set(model.periods), medians)
    return model


def train_on(model: Any, periods: Collection[int], medians: Mapping[str, int]) -> None:
    """Point a built model at another training set."""
    for j, row in model.norm.items():
        row.activate() if j in periods else row.deactivate()
    for (i, j), row in model.normalisation.items():
        row.activate() if medians[i] == j else row.deactivate()
