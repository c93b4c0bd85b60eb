"""Demand that cannot be served is shed at the value of lost load, which then sets the price."""

import pyomo.environ as pyo

VALUE_OF_LOST_LOAD = 1000.0


def load_shedding(model):
    model.shed = pyo.Var(model.buses, bounds=lambda m, bus: (0, m.load_share[bus] * m.demand))
    for bus in model.buses:
        model.extra_supply[bus].expr += model.shed[bus]
        model.extra_cost.expr += VALUE_OF_LOST_LOAD * model.shed[bus]
