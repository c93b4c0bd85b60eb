"""The steps game: one term for each owner turns the clearing model's optimum into the equilibrium."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Auction


def add_impacts(model: Any, auction: Auction) -> None:
    """The term is H (P - K)^2 / 2, whose slope is the owner's markup H (P - K)."""
    model.strategic = pyo.Set(initialize=auction.strategic)
    model.impact = pyo.Param(model.strategic, mutable=True, doc="H")
    model.contract = pyo.Param(model.strategic, mutable=True, doc="K: the MW sold forward")
    model.net_output = pyo.Var(model.strategic)
    model.impact_cost = pyo.Expression(
        expr=sum(model.impact[o] / 2 * model.net_output[o] ** 2 for o in model.strategic)
    )

    @model.Constraint(model.strategic)
    def position(m: Any, o: str) -> Any:
        """Net output is P - K."""
        return sum(m.dispatch[i] for i in m.suppliers if auction.owner[i] == o) - m.net_output[o] == m.contract[o]
