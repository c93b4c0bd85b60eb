"""Spinning reserve, bought together with energy. Its price is the shadow price of `requirement`."""

import pyomo.environ as pyo

REQUIRED = 0.25  # of demand
QUICKEST = 0.2  # of its capacity: the most that a unit can add in time
COST = 2.0  # for each MW held


def reserves(model):
    model.reserve = pyo.Var(model.suppliers, bounds=lambda m, i: (0, QUICKEST * m.p_max[i]))
    model.requirement = pyo.Constraint(expr=sum(model.reserve.values()) >= REQUIRED * model.demand)
    model.extra_cost.expr += COST * sum(model.reserve.values())

    @model.Constraint(model.suppliers)
    def headroom(m, i):
        return m.dispatch[i] + m.reserve[i] <= m.p_max[i]

    # Headroom is the unit's own limit, so it keeps the full energy price, and earns the reserve price too.
    model.pays[model.headroom] = False
