"""Problem (3): the bid that maximises one supplier's profit, against its rivals' fixed bids.

The paper substitutes (2) for R and P_i, which holds while the marginal set stays the same. Here (1) is kept as
constraints, so the bid may change that set. Within one set, (8) shows that profit is concave in the bid. Across
sets it need not be.

The slope is data, as in the paper from (4) on, so beta_i > 0 is checked on input. The intercept alpha_i is called `bid`
where it is a decision, and `alpha` where it is given. An owner of several suppliers chooses all their bids.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.conditions import add_clearing_conditions, market_model
from ifmarket.models.kkt.rest import rest_of_profit
from ifmarket.models.profit import owner_profit, total_cost
from ifmarket.models.program import BiddingGame


def best_response_model(
    game: BiddingGame, owner: str, costs: Mapping[str, float], bids: Mapping[str, float], big_m_scale: float = 10
) -> Any:
    """An MPEC with a concave objective. The answer is `model.bid`, and `model.profit` is what it earns."""
    model = market_model("best response", game)
    model.own = pyo.Set(initialize=[i for i in model.suppliers if game.owner[i] == owner])
    model.rivals = pyo.Set(initialize=[k for k in model.suppliers if game.owner[k] != owner])
    model.cost = pyo.Param(model.own, initialize=lambda _, i: costs[i], mutable=True, doc="c_i1, from (5)")
    model.alpha = pyo.Param(model.rivals, initialize=lambda _, k: bids[k], mutable=True, doc="alpha_k, a rival's bid")
    model.contract = pyo.Param(initialize=game.contracts[owner], mutable=True, doc="MW sold forward. 0 in the paper")
    model.bid = pyo.Var(model.own, bounds=(model.alpha_min, model.alpha_max), doc="alpha_i, within the bounds of (3)")
    add_clearing_conditions(model, game, {**model.alpha, **model.bid}, big_m_scale)

    @model.Expression(model.rivals)
    def rival_revenue(m: Any, k: str) -> Any:
        """R P_k. Multiplying the first line of (1) by P_k gives it without a product of two different variables."""
        at_maximum = m.above[k] * m.p_max[k] if k in m.with_max else 0
        at_minimum = m.below[k] * m.p_min[k] if k in m.with_min else 0
        return m.alpha[k] * m.dispatch[k] + m.beta[k] * m.dispatch[k] ** 2 + at_maximum - at_minimum

    @model.Expression()
    def revenue(m: Any) -> Any:
        """R P_i, as all that demand pays less what the rivals get."""
        return m.price * m.demand - sum(m.rival_revenue[k] for k in m.rivals)

    @model.Expression()
    def production_cost(m: Any) -> Any:
        """C_i(P_i), equation (4). It is declared in `profit.py`, where an edit reaches every other model too."""
        return total_cost(m, m.own)

    @model.Objective(sense=pyo.maximize)
    def profit(m: Any) -> Any:
        """phi_i = R P_i - C_i(P_i): equation (6), the objective of (3)."""
        return owner_profit(m.revenue, m.production_cost, m.contract, m.price) + rest_of_profit(m, game, owner)

    return model
