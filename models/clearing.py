"""Market clearing: the dispatch that serves demand at the least cost as bid. Equations (1) and (2) are its optimum."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Auction
from ifmarket.models.extensions import apply_extensions
from ifmarket.models.network import add_network

Steps = Mapping[str, Sequence[tuple[float, float]]]


def clearing_model(auction: Auction, bids: Mapping[str, float], steps: Steps | None = None) -> Any:
    """Minimise sum(alpha P + beta P^2 / 2). The price at a bus is `model.dual[model.balance[bus]]`.

    A supplier in `steps` offers (price, MW) steps in place of a line.
    """
    steps = steps or {}
    model = pyo.ConcreteModel("clearing")
    model.period = auction.period
    model.suppliers = pyo.Set(initialize=list(auction.beta))
    model.buses = pyo.Set(initialize=auction.network.buses)
    model.steps = pyo.Set(dimen=2, initialize=[(i, k) for i in steps for k in range(len(steps[i]))])
    model.demand = pyo.Param(initialize=sum(auction.load.values()))
    model.alpha = pyo.Param(model.suppliers, initialize=bids, default=0, mutable=True)

    model.dispatch = pyo.Var(model.suppliers, bounds=lambda _, i: (auction.p_min[i], auction.p_max[i]))
    model.accepted = pyo.Var(model.steps, bounds=lambda _, i, k: (0, steps[i][k][1]))
    model.relief = pyo.Var(doc="Imports, or demand given up, in response to the price")
    model.net_output = pyo.Var(list(auction.impact))
    if not auction.demand_slope:
        model.relief.fix(0)
    amounts = [*auction.load.values(), *auction.p_min.values(), *auction.p_max.values()]
    add_network(model, auction.network, most_power=10 * sum(abs(mw) for mw in amounts if math.isfinite(mw)))

    @model.Objective()
    def cost(m: Any) -> Any:
        """The area under every bid curve, up to the output taken."""
        lines = [i for i in m.suppliers if i not in steps]
        as_lines = sum(m.alpha[i] * m.dispatch[i] + auction.beta[i] / 2 * m.dispatch[i] ** 2 for i in lines)
        as_steps = sum(steps[i][k][0] * m.accepted[i, k] for i, k in m.steps)
        markups = sum(auction.impact[o] / 2 * m.net_output[o] ** 2 for o in auction.impact)
        return as_lines + as_steps + markups + (m.relief**2 / (2 * auction.demand_slope) if auction.demand_slope else 0)

    @model.Constraint(list(steps))
    def offered(m: Any, i: str) -> Any:
        """Output is the sum of the steps accepted."""
        return m.dispatch[i] == sum(m.accepted[i, k] for k in range(len(steps[i])))

    @model.Constraint(list(auction.impact))
    def position(m: Any, o: str) -> Any:
        """P - K."""
        return (
            sum(m.dispatch[i] for i in m.suppliers if auction.owner[i] == o) - m.net_output[o] == auction.contracts[o]
        )

    @model.Constraint(model.buses)
    def balance(m: Any, bus: str) -> Any:
        """Supply meets demand. Supply stands on the left so that the dual is the price, not its negative."""
        supply = sum(m.dispatch[i] for i in m.suppliers if auction.bus[i] == bus)
        return supply + m.inflow[bus] + auction.load_shares[bus] * m.relief == auction.load[bus]

    model.added = apply_extensions(model, auction.extensions)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model
