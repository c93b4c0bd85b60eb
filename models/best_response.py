"""One owner's profit maximisation against fixed rival bids: problem (3), with the market's clearing as constraints."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.bounds import derive_bounds
from ifmarket.models.conditions import add_clearing_conditions
from ifmarket.models.data import Auction
from ifmarket.models.program import program_of


def best_response_model(
    auction: Auction, owner: str, costs: Mapping[str, float], bids: Mapping[str, float], reach: float = 10
) -> Any:
    """An MPEC with a concave objective. The answer is `model.bid`; `model.profit` is what it earns."""
    program = program_of(auction)
    own = [i for i in auction.beta if auction.owner[i] == owner]
    rival_bids = {i: bids[i] for i in auction.beta if i not in own}
    bounds = derive_bounds(auction, program, rival_bids.values(), reach)

    model = pyo.ConcreteModel("best response")
    model.own = pyo.Set(initialize=own)
    model.bid = pyo.Var(model.own, bounds=(auction.alpha_min, auction.alpha_max))
    add_clearing_conditions(model, program, bounds, {i: model.bid[i] if i in own else bids[i] for i in auction.beta})

    @model.Expression()
    def revenue(m: Any) -> Any:
        """Price times own output, without the product of two variables.

        By strong duality, all suppliers together are paid the dual objective. Take away what the rivals are
        paid, which their fixed bid curves give as alpha P + beta P^2 plus the rent on their limits.
        """
        is_own = [kind == "dispatch" and name in own for kind, name in program.columns]
        dual_objective = sum(
            c.bound * m.shadow[k] for k, c in bounds.conditions.items() if c.is_priced or not is_own[min(c.terms)]
        )
        alpha = {j: rival_bids.get(i, 0) for j, i in enumerate(auction.beta)}
        rivals = [j for j in m.columns if not is_own[j]]
        return dual_objective - sum(alpha.get(j, 0) * m.x[j] + program.slope[j] * m.x[j] ** 2 for j in rivals)

    @model.Objective(sense=pyo.maximize)
    def profit(m: Any) -> Any:
        """Equation (6), less what the owner pays back on power sold forward."""
        cost = sum(costs[i] * m.dispatch[i] + auction.beta[i] / 2 * m.dispatch[i] ** 2 for i in m.own)
        return m.revenue - cost - auction.contracts[owner] * m.price

    return model
