"""Market clearing: the dispatch that serves demand at the least cost as bid.

Equation (1) of the paper states this model's optimality conditions, and (2) its solution. Every command compiles
the model that is built here, so an edit to this file reaches them all.
"""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.components.flow_based import add_flow_based
from ifmarket.models.components.impact import add_impacts
from ifmarket.models.components.network import add_network
from ifmarket.models.components.shedding import add_shedding
from ifmarket.models.components.steps import add_steps
from ifmarket.models.data import Auction
from ifmarket.models.extensions import apply_extensions


def clearing_model(auction: Auction) -> Any:
    """One period. The price R is the dual of the balance: `model.dual[model.balance[bus]]`."""
    model = pyo.ConcreteModel("clearing")
    model.suppliers = pyo.Set(initialize=auction.suppliers)
    model.buses = pyo.Set(initialize=auction.network.buses, doc='At a single price there is one, "system"')

    model.alpha = pyo.Param(model.suppliers, mutable=True, doc="alpha_i: the intercept of the bid")
    model.beta = pyo.Param(model.suppliers, mutable=True, doc="beta_i: its slope")
    model.p_min = pyo.Param(model.suppliers, mutable=True, doc="P_i^min")
    model.p_max = pyo.Param(model.suppliers, mutable=True, doc="P_i^max")
    model.demand = pyo.Param(mutable=True, doc="Q^forecast")
    model.dispatch = pyo.Var(model.suppliers, bounds=lambda m, i: (m.p_min[i], m.p_max[i]), doc="P_i")

    # Beyond the paper. In its market, all that these add to the objective and the balance is zero.
    add_elastic_demand(model, auction)
    add_network(model, auction.network)
    add_flow_based(model, auction.network)
    add_shedding(model, auction)
    add_steps(model, auction)
    add_impacts(model, auction)
    model.extra_cost = pyo.Expression(expr=0, doc="For extensions to add to")
    model.extra_supply = pyo.Expression(model.buses, initialize=0, doc="Likewise, in MW")
    model.pays = pyo.Suffix(doc="True for a constraint whose shadow price units pay, besides the balance's")
    auction.set_values(model)

    @model.Objective()
    def cost(m: Any) -> Any:
        """The area under each bid alpha_i + beta_i P_i. At its minimum, a marginal bid equals R: (1), first line."""
        lines = [i for i in m.suppliers if i not in auction.steps]
        as_bid = sum(m.alpha[i] * m.dispatch[i] + m.beta[i] / 2 * m.dispatch[i] ** 2 for i in lines)
        return as_bid + m.step_cost + m.relief_cost + m.shedding.cost + m.impact_cost + m.extra_cost

    @model.Constraint(model.buses)
    def balance(m: Any, bus: str) -> Any:
        """The sum of P_i is Q^forecast: (1), second and third lines. With supply on the left, the dual is +R."""
        supply = sum(m.dispatch[i] for i in auction.suppliers_at[bus])
        given_up = m.load_share[bus] * m.relief + m.shedding.supply[bus]
        return supply + m.inflow[bus] + given_up + m.extra_supply[bus] == m.bus_load[bus]

    apply_extensions(model, auction.extensions, auction.tables)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def add_elastic_demand(model: Any, auction: Auction) -> None:
    """Demand at price R is `demand - demand_slope * R`. The difference is `relief`: imports, or demand given up."""
    model.demand_slope = pyo.Param(mutable=True)
    model.relief = pyo.Var()
    if auction.has_demand_slope:
        model.relief_cost = pyo.Expression(expr=model.relief**2 / (2 * model.demand_slope))
    else:
        model.relief_cost = pyo.Expression(expr=0)
        model.relief.fix(0)
