"""The joint Nash model: every owner's KKT conditions for problem (3), stacked with the market's own.

An owner's multiplier on the balance is its markup. Its multiplier on a rival's bid curve, `response`, is the
output that the rival takes up when the price rises by that markup. With everyone marginal the conditions read
`response = markup / beta` and `sum(response) = P - K`, which is `markup = H (P - K)`: the gradient (7) set to zero.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from ifmarket.models.bounds import derive_bounds
from ifmarket.models.conditions import add_clearing_conditions
from ifmarket.models.data import Auction
from ifmarket.models.program import program_of


def nash_model(auction: Auction, costs: Mapping[str, float], reach: float = 10) -> Any:
    """The answer is `model.bid`. The conditions are necessary only, so a solution's regret must still be checked."""
    program = program_of(auction)
    bounds = derive_bounds(auction, program, costs.values(), reach)
    conditions, suppliers = bounds.conditions, list(auction.beta)
    money, power = bounds.most_markup, bounds.most_power
    size = {k: max(map(abs, c.terms.values())) for k, c in conditions.items()}

    model = pyo.ConcreteModel("Nash equilibrium")
    model.owners = pyo.Set(initialize=list(dict.fromkeys(auction.owner.values())))
    model.bid = pyo.Var(suppliers, bounds=(auction.alpha_min, auction.alpha_max))
    add_clearing_conditions(model, program, bounds, {i: model.bid[i] for i in suppliers})

    model.markup = pyo.Var(model.owners, model.conditions, bounds=lambda _, o, k: (-money / size[k], money / size[k]))
    model.response = pyo.Var(model.owners, model.columns, bounds=(-power, power))
    model.over_cap = pyo.Var(suppliers, bounds=(0, money), doc="How far above alpha_max the supplier would bid")
    model.under_floor = pyo.Var(suppliers, bounds=(0, money))
    owner_of = {j: auction.owner[i] for j, i in enumerate(suppliers)}

    def markup_on(o: str, j: int, priced: bool) -> Any:
        among = [k for k, c in conditions.items() if c.is_priced == priced and j in c.terms]
        return sum(conditions[k].terms[j] * model.markup[o, k] for k in among)

    @model.Constraint(suppliers)
    def cost_plus_markup(m: Any, i: str) -> Any:
        """bid = cost + markup, held within the bid limits. It also settles the bid of a unit that is not marginal."""
        markup = markup_on(auction.owner[i], suppliers.index(i), priced=True)
        return m.bid[i] == costs[i] + markup - m.over_cap[i] + m.under_floor[i]

    model.cap = Complementarity(
        suppliers, rule=lambda m, i: complements(m.bid[i] <= auction.alpha_max, m.over_cap[i] >= 0)
    )
    model.floor = Complementarity(
        suppliers, rule=lambda m, i: complements(m.bid[i] >= auction.alpha_min, m.under_floor[i] >= 0)
    )

    @model.Constraint(model.owners, model.columns)
    def follows_price(m: Any, o: str, j: int) -> Any:
        """A marginal rival moves along its bid curve. So does an own unit whose bid is stuck at a limit."""
        if owner_of.get(j) == o:
            push = m.over_cap[suppliers[j]] - m.under_floor[suppliers[j]]
        else:
            push = markup_on(o, j, priced=True)
        return program.slope[j] * m.response[o, j] == push + markup_on(o, j, priced=False)

    @model.Expression(model.owners, model.conditions)
    def surplus(m: Any, o: str, k: str) -> Any:
        """The others' response less the owner's net output P - K, as condition k sees them."""
        c = conditions[k]
        output = sum(a * m.x[j] for j, a in c.terms.items() if owner_of.get(j) == o) - auction.contracts[o] * c.hub
        return sum(a * m.response[o, j] for j, a in c.terms.items()) - (output if c.is_priced else 0)

    @model.Constraint(model.owners, model.conditions - model.inequalities)
    def first_order(m: Any, o: str, k: str) -> Any:
        """The profit gradient is zero."""
        return m.surplus[o, k] == 0

    def regimes(m: Any, k: str) -> list[list[Any]]:
        """A limit is slack, or binds, or is just reached: a kink, from which no owner gains in either direction."""
        slack = [m.shadow[k] <= 0, *(m.markup[o, k] == 0 for o in m.owners)]
        binding = [m.gap[k] <= 0, *(m.surplus[o, k] == 0 for o in m.owners)]
        no_gain = [rule for o in m.owners for rule in (m.markup[o, k] <= 0, m.surplus[o, k] >= 0)]
        return [slack, binding, [m.shadow[k] <= 0, m.gap[k] <= 0, *no_gain]]

    model.regime = Disjunction(model.inequalities, rule=regimes)
    model.slackness.deactivate()  # each regime implies it

    if len(program.rows) == 1:
        _tighten(model, auction, balance=next(iter(conditions)), money=money)

    model.lowest_price = pyo.Objective(expr=model.price, doc="Of many equilibria, take the most competitive")
    return model


def _tighten(model: Any, auction: Auction, balance: str, money: float) -> None:
    """At a single price a unit responds fully, partly or not at all, but never the wrong way.

    The regimes imply this, but their relaxation does not, and solvers are many times faster with it stated.
    """
    model.up = pyo.Var(model.owners, bounds=(0, money))
    model.down = pyo.Var(model.owners, bounds=(0, money))
    model.signed = pyo.Constraint(model.owners, rule=lambda m, o: m.markup[o, balance] == m.up[o] - m.down[o])
    model.one_way = Complementarity(model.owners, rule=lambda m, o: complements(m.up[o] >= 0, m.down[o] >= 0))
    model.partly = pyo.ConstraintList()
    for o in model.owners:
        for j, i in enumerate(model.suppliers):
            is_own = auction.owner[i] == o
            most, least = (model.over_cap[i], model.under_floor[i]) if is_own else (model.up[o], model.down[o])
            model.partly.add(auction.beta[i] * model.response[o, j] <= most)
            model.partly.add(auction.beta[i] * model.response[o, j] >= -least)
