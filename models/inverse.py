"""The inverse problem: the LP (9), with the normalisation of section 5."""

from collections.abc import Collection, Mapping
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Sample
from ifmarket.models.estimators.coefficients import cost_model


def inverse_model(sample: Sample, alpha_min: float, alpha_max: float, medians: Mapping[str, int]) -> Any:
    """Find the costs under which past bids come closest to equilibria. `medians` is each supplier's period k_i."""
    seen = sample.observations
    model = cost_model("inverse LP", sample)  # which declares theta_i1 and theta_i2, the observations and their bids
    marginal: dict[int, list[str]] = {j: [] for j in model.periods}
    for i, j in seen:
        marginal[j].append(i)
    model.marginal = pyo.Set(model.periods, initialize=marginal, doc="I^j")
    model.alpha_min = pyo.Param(initialize=alpha_min, mutable=True, doc="0 in the paper")
    model.alpha_max = pyo.Param(initialize=alpha_max, mutable=True, doc="alpha bar")
    model.sensitivity = pyo.Param(
        model.observed, initialize=lambda _, i, j: seen[i, j].sensitivity, mutable=True, doc="(1 - beta_hat_i) / beta_i"
    )
    model.cap_dual = pyo.Var(model.observed, within=pyo.NonNegativeReals, doc="y_i^j >= 0: (9), first constraint")
    model.residual = pyo.Var(model.periods, doc="epsilon_j")
    model.worst = pyo.Var(within=pyo.NonNegativeReals, doc="z, the infinity norm of epsilon")

    @model.Expression(model.observed)
    def gradient(m: Any, i: str, j: int) -> Any:
        """Equation (10), the slope of phi_i in alpha_i^j, with (1 - beta_hat_i) / beta_i taken out as a factor.

        Its last two terms leave the cost theta_i1 + theta_i2 xi^j. By (2), its first two add up to
        beta_hat_i P_i^j - alpha_i^j (1 - beta_hat_i) / beta_i, which leaves the markup less the bid.
        """
        return m.sensitivity[i, j] * (m.marginal_cost[i, j] + m.markup[i, j] - m.bid[i, j])

    @model.Objective()
    def objective(m: Any) -> Any:
        """The objective of (9)."""
        return m.worst

    @model.Constraint(model.periods)
    def norm(m: Any, j: int) -> Any:
        """The norm as an LP, as the paper says below (10). No epsilon_j can be negative."""
        return m.residual[j] <= m.worst

    @model.Constraint(model.observed)
    def covers_gradient(m: Any, i: str, j: int) -> Any:
        """y_i^j is at least the gradient: (9), second constraint."""
        return m.cap_dual[i, j] >= m.gradient[i, j]

    @model.Constraint(model.periods)
    def duality_gap(m: Any, j: int) -> Any:
        """The sum of alpha bar y_i^j - alpha_i^j gradient is at most epsilon_j: (9), third constraint.

        Bids are measured from `alpha_min`.
        """
        cap = m.alpha_max - m.alpha_min
        gain = sum(cap * m.cap_dual[i, j] - (m.bid[i, j] - m.alpha_min) * m.gradient[i, j] for i in m.marginal[j])
        return gain <= m.residual[j]

    @model.Constraint(model.observed)
    def normalisation(m: Any, i: str, j: int) -> Any:
        """(9), fourth constraint, with phi_i^norm = 0 as in section 5. It is active only where j is k_i."""
        return m.gradient[i, j] == 0

    train_on(model, set(model.periods), medians)
    return model


def train_on(model: Any, periods: Collection[int], medians: Mapping[str, int]) -> None:
    """Point a built model at another training set."""
    for j, row in model.norm.items():
        if j in periods:
            row.activate()
        else:
            row.deactivate()
    for (i, j), row in model.normalisation.items():
        if medians[i] == j:
            row.activate()
        else:
            row.deactivate()
