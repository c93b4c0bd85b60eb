"""An owner's profit. This is its one declaration.

The best response and the Nash model are built on it. `market/cost_form.py` reads it for the estimators, the fast
paths, the profits and the offers, under both games. So an edit to `production_cost` reaches every answer.
"""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

from pyomo.core.expr.calculus.derivatives import Modes, differentiate


def production_cost(model: Any, supplier: str, output: Any) -> Any:
    """C_i(P_i), for an hour: equation (4), with c_i0 = 0, c_i1 = theta_i1 + theta_i2 xi and c_i2 = beta_i / 2.

    An edit may read `model.cost`, `model.beta` and the supplier's name. It must stay a convex quadratic in `output`,
    and linear in the other two. Under the steps game, `model.cost` is the level of the step that `output` is on.
    """
    return model.cost[supplier] * output + model.beta[supplier] / 2 * output**2


def cost_at_node(model: Any, supplier: str, output: Any) -> Any:
    """A model's money is referred to the price's node, and `production_cost` is in the unit's own."""
    factor = model.loss_factor[supplier]
    if factor == 1:
        return production_cost(model, supplier, output)
    own = SimpleNamespace(
        cost={supplier: factor * model.cost[supplier]}, beta={supplier: factor * model.beta[supplier]}
    )
    return production_cost(own, supplier, output) / factor


def marginal_cost(model: Any, supplier: str) -> Any:
    """The slope of C_i at the supplier's dispatch."""
    output = model.dispatch[supplier]
    return differentiate(cost_at_node(model, supplier, output), wrt=output, mode=Modes.reverse_symbolic)


def total_cost(model: Any, suppliers: Iterable[str]) -> Any:
    return sum(cost_at_node(model, i, model.dispatch[i]) for i in suppliers)


def owner_profit(revenue: Any, cost: Any, sold_forward: Any, price: Any) -> Any:
    """phi_i = R P_i - C_i(P_i): equation (6). What was sold forward earns a fixed price, and not the market's."""
    return revenue - cost - sold_forward * price
