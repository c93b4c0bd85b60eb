"""Step offers, in place of a supplier's line."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Auction


def add_steps(model: Any, auction: Auction) -> None:
    model.steps = pyo.Set(dimen=2, initialize=[(i, k) for i, count in auction.steps.items() for k in range(count)])
    model.step_price = pyo.Param(model.steps, mutable=True)
    model.step_size = pyo.Param(model.steps, mutable=True)
    model.step_origin = pyo.Param(list(auction.steps), mutable=True, doc="Zero, or a p_min below that")
    model.accepted = pyo.Var(model.steps, bounds=lambda m, i, k: (0, m.step_size[i, k]))
    model.step_cost = pyo.Expression(expr=sum(model.step_price[step] * model.accepted[step] for step in model.steps))

    @model.Constraint(list(auction.steps))
    def offered(m: Any, i: str) -> Any:
        """Output is the sum of the steps accepted, from where they start."""
        return m.dispatch[i] == m.step_origin[i] + sum(m.accepted[i, k] for k in range(auction.steps[i]))
