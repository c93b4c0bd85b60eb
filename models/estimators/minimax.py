"""Minimax on the relative error of the bids. It suits bounded noise; one outlier ruins it."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Sample
from ifmarket.models.estimators.coefficients import cost_model

TIE_BREAK = 0.01


def minimax_model(
    sample: Sample, pass_through: Mapping[tuple[str, int], Mapping[str, float]], scale: Mapping[tuple[str, int], float]
) -> Any:
    """An LP in `model.theta`.

    `pass_through[i, j][k]` is the rise in i's equilibrium bid in period j for a unit rise in k's cost. Its keys are
    the bids to be checked. `scale[i, j]` is the size of the observed bid.
    """
    model = cost_model("minimax", sample)
    model.checked = pyo.Set(dimen=2, initialize=list(pass_through))
    model.largest = pyo.Var(model.suppliers, within=pyo.NonNegativeReals, doc="Each supplier's largest error, in %")
    model.worst = pyo.Var(within=pyo.NonNegativeReals)

    @model.Expression(model.checked)
    def bid_error(m: Any, i: str, j: int) -> Any:
        """Equilibrium bid less observed bid, in %. The observed bids are the equilibrium at their implied costs."""
        return 100 / scale[i, j] * sum(share * m.error[k, j] for k, share in pass_through[i, j].items())

    @model.Constraint(model.checked, [1, -1])
    def within_largest(m: Any, i: str, j: int, sign: int) -> Any:
        return sign * m.bid_error[i, j] <= m.largest[i]

    @model.Constraint(model.suppliers)
    def within_worst(m: Any, i: str) -> Any:
        return m.largest[i] <= m.worst

    @model.Objective()
    def objective(m: Any) -> Any:
        """The worst error fixes only the supplier that has it. The small second term fixes the others."""
        return m.worst + TIE_BREAK * sum(m.largest.values()) / len(m.suppliers)

    return model
