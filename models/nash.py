"""The Nash equilibrium: the KKT conditions of every owner's problem (3), stacked with the market's conditions (1).

Each owner has a multiplier on each constraint of (1). That on the balance is its `markup`. That on supplier k's bid
curve is `response`: the MW that k adds when R rises by the markup. Where everyone is marginal, the conditions read

    alpha_i = theta_i1 + theta_i2 xi + markup        cost_plus_markup
    response_k = markup / beta_k                     follows_price, for each rival k
    sum of response_k = P_i                          first_order

Together they are the gradient (7) set to zero. With P_i from (2), (7) is

    beta_hat_i P_i - (alpha_i - theta_i1 - theta_i2 xi) (1 - beta_hat_i) / beta_i

and (1 - beta_hat_i) / (beta_hat_i beta_i) is the sum of 1 / beta_k over the rivals. As in the paper, beta_hat_i is
1 / beta_i over the sum of 1 / beta_l for the marginal l.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from ifmarket.models.conditions import add_clearing_conditions, market_model
from ifmarket.models.kkt.owners import add_cuts, add_rest_for_owners, regimes
from ifmarket.models.profit import marginal_cost
from ifmarket.models.program import BiddingGame


def nash_model(game: BiddingGame, costs: Mapping[str, float], big_m_scale: float = 10) -> Any:
    """The answer is `model.bid`. The conditions are necessary only, so a solution's regret must still be checked."""
    model, owner = market_model("Nash equilibrium", game), game.owner
    model.owners = pyo.Set(initialize=list(dict.fromkeys(owner.values())), doc="In the paper, each supplier is one")
    model.cost = pyo.Param(model.suppliers, initialize=costs, mutable=True, doc="c_i1, from (5)")
    model.contract = pyo.Param(model.owners, initialize=game.contracts, mutable=True, doc="MW sold forward")
    model.bid = pyo.Var(model.suppliers, bounds=(model.alpha_min, model.alpha_max), doc="alpha_i")
    add_clearing_conditions(model, game, model.bid, big_m_scale)

    big_m = model.big_m
    any_markup, positive = (-big_m.markup, big_m.markup), (0, big_m.markup)
    model.markup = pyo.Var(model.owners, bounds=any_markup)
    model.response = pyo.Var(model.owners, model.suppliers, bounds=lambda _, o, k: big_m.of_response(k))
    model.held_at_min = pyo.Var(model.owners, model.with_min, bounds=any_markup, doc="The multiplier on P_k >= P_k^min")
    model.held_at_max = pyo.Var(model.owners, model.with_max, bounds=any_markup, doc="The multiplier on P_k <= P_k^max")
    model.over_cap = pyo.Var(model.suppliers, bounds=positive, doc="The multiplier on alpha_i <= alpha bar in (3)")
    model.under_floor = pyo.Var(model.suppliers, bounds=positive, doc="The multiplier on 0 <= alpha_i in (3)")
    add_rest_for_owners(model, game)

    @model.Constraint(model.suppliers)
    def cost_plus_markup(m: Any, i: str) -> Any:
        """Stationarity in the owner's own P_i: its bid curve stands a markup above marginal cost at P_i.

        It also settles the bid of a supplier that is not marginal.
        """
        markup = m.markup[owner[i]] + m.rest.markup_on[owner[i], i]
        offered = m.bid[i] + m.beta[i] * m.dispatch[i]
        return offered == marginal_cost(m, i) + markup - m.over_cap[i] + m.under_floor[i]

    @model.Constraint(model.owners, model.suppliers)
    def follows_price(m: Any, o: str, k: str) -> Any:
        """Stationarity in a rival's P_k: it moves along its bid curve, unless a limit holds it.

        For the owner's own supplier this is stationarity in alpha_k: it responds only if its bid is at a bound.
        """
        rise = m.over_cap[k] - m.under_floor[k] if owner[k] == o else m.markup[o] + m.rest.markup_on[o, k]
        held = (m.held_at_min[o, k] if k in m.with_min else 0) - (m.held_at_max[o, k] if k in m.with_max else 0)
        return m.beta[k] * m.response[o, k] == rise + held

    @model.Constraint(model.owners)
    def first_order(m: Any, o: str) -> Any:
        """Stationarity in R: the markup is the rise in price at which the others would take up the owner's output."""
        output = sum(m.dispatch[i] for i in m.suppliers if owner[i] == o)
        return sum(m.response[o, k] for k in m.suppliers) + m.rest.response[o] == output - m.contract[o]

    def at_cap(m: Any, i: str) -> Any:
        """Complementary slackness for alpha_i <= alpha bar."""
        return complements(m.bid[i] <= m.alpha_max, m.over_cap[i] >= 0)

    def at_floor(m: Any, i: str) -> Any:
        """Complementary slackness for 0 <= alpha_i."""
        return complements(m.bid[i] >= m.alpha_min, m.under_floor[i] >= 0)

    def minimum_regime(m: Any, k: str) -> Any:
        """Supplier k is marginal, in I-underbar, or on the kink between them."""
        multipliers = [(m.held_at_min[o, k], m.response[o, k]) for o in m.owners]
        return regimes(m.dispatch[k] - m.p_min[k], m.below[k], multipliers)

    def maximum_regime(m: Any, k: str) -> Any:
        """Supplier k is marginal, in I-overbar, or on the kink between them."""
        multipliers = [(m.held_at_max[o, k], -m.response[o, k]) for o in m.owners]
        return regimes(m.p_max[k] - m.dispatch[k], m.above[k], multipliers)

    model.at_cap = Complementarity(model.suppliers, rule=at_cap)
    model.at_floor = Complementarity(model.suppliers, rule=at_floor)
    model.minimum_regime = Disjunction(model.with_min, rule=minimum_regime)
    model.maximum_regime = Disjunction(model.with_max, rule=maximum_regime)
    model.at_minimum.deactivate()  # each regime implies these two
    model.at_maximum.deactivate()
    add_cuts(model, game)

    @model.Objective()
    def lowest_price(m: Any) -> Any:
        """With limits there can be many equilibria. Take the most competitive."""
        return m.price

    return model
