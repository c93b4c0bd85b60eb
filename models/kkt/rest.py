"""The optimality conditions of all that the clearing model holds beyond the paper's market.

That is demand that follows the price, a network, extensions, and edits to the model. It is read from the compiled
program, as columns x and conditions `terms @ x >= bound`, each with a shadow price.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from ifmarket.models.program import BiddingGame


def add_rest(model: Any, game: BiddingGame) -> None:
    """Add the block `model.rest`, with the two terms that enter equation (1): `value` and `supply`."""
    program, big_m, count = game.program, model.big_m, len(game.suppliers)
    conditions, in_balance = big_m.conditions, program.matrix[0].tolist()
    model.rest = rest = pyo.Block()
    rest.others = pyo.Set(initialize=range(count, len(program.columns)), doc="The columns that are no supplier's")
    rest.conditions = pyo.Set(initialize=list(conditions))
    rest.inequalities = pyo.Set(initialize=[k for k, c in conditions.items() if not c.is_equality])

    def shadow_bounds(_: Any, k: str) -> tuple[Any, Any]:
        most = big_m.rent / conditions[k].size
        return -most if conditions[k].is_equality else 0, most

    rest.other = pyo.Var(rest.others, bounds=lambda _, j: big_m.of_column(j))
    rest.gap = pyo.Var(rest.inequalities, bounds=lambda _, k: (0, big_m.block.gap[k]))
    rest.shadow = pyo.Var(rest.conditions, bounds=shadow_bounds)
    x = columns_of(model)

    def worth(j: int) -> Any:
        """The shadow prices on column j's terms."""
        return sum(c.terms[j] * rest.shadow[k] for k, c in conditions.items() if j in c.terms)

    @rest.Expression(model.suppliers)
    def value(_: Any, i: str) -> Any:
        """What the supplier's MW is worth beyond R. On a network, the congestion part of its locational price."""
        j = game.suppliers.index(i)
        return (in_balance[j] - 1) * model.price + worth(j)

    @model.Expression(model.suppliers)
    def unit_price(m: Any, i: str) -> Any:
        """What the supplier is paid."""
        j = game.suppliers.index(i)
        unpaid = sum(c.unpaid[j] * rest.shadow[k] for k, c in conditions.items() if j in c.unpaid)
        return m.price + rest.value[i] - unpaid

    @rest.Expression()
    def supply(_: Any) -> Any:
        """What else serves demand, less losses."""
        lost = sum((1 - in_balance[j]) * x[j] for j in range(count) if in_balance[j] != 1)
        return sum(in_balance[j] * x[j] for j in rest.others) - lost - _extra_demand(game)

    @rest.Constraint(rest.conditions)
    def feasible(_: Any, k: str) -> Any:
        """Each condition holds."""
        return dot(conditions[k].terms, x) == conditions[k].bound + (rest.gap[k] if k in rest.inequalities else 0)

    @rest.Constraint(rest.others)
    def at_marginal_cost(_: Any, j: int) -> Any:
        """A column that nobody bids for is offered at its cost."""
        if not program.slope[j] and not in_balance[j] and not any(j in c.terms for c in conditions.values()):
            return pyo.Constraint.Skip
        return float(program.cost[j]) + float(program.slope[j]) * x[j] == in_balance[j] * model.price + worth(j)

    def slackness(_: Any, k: str) -> Any:
        """Only a condition that binds has a shadow price."""
        return complements(rest.gap[k] >= 0, rest.shadow[k] >= 0)

    rest.slackness = Complementarity(rest.inequalities, rule=slackness)


def rest_of_profit(model: Any, game: BiddingGame, owner: str) -> Any:
    """What the rest adds to an owner's profit, by strong duality, and what its transmission rights pay.

    An unpaid condition on the owner's columns alone is linear, because it binds wherever it has a price. One that is
    shared with others leaves a product of two variables, which takes a global solver.
    """
    program, rest, x, own = game.program, model.rest, columns_of(model), set(game.columns_of(owner))
    on_price, on_shadows = terms_of_rights(model, game, owner)
    profit = model.price * (_extra_demand(game) + on_price) + sum(mw * rest.shadow[k] for k, mw in on_shadows.items())
    for k, condition in model.big_m.conditions.items():
        unpaid = {j: term for j, term in condition.unpaid.items() if j in own}
        if unpaid != condition.terms:
            profit += rest.shadow[k] * (condition.bound - dot(unpaid, x))
    for j in rest.others:
        slope = program.slope[j] / 2 if j in own else program.slope[j]
        profit -= float(program.cost[j]) * x[j] + (float(slope) * x[j] ** 2 if slope else 0)
    return profit


def terms_of_rights(model: Any, game: BiddingGame, owner: str) -> tuple[float, dict[str, float]]:
    """An owner's rights pay MW times a difference of LMPs. That is a term times R, and one times each shadow price."""
    if owner not in game.rights:
        return 0.0, {}
    terms, on_shadows = game.rights[owner].tolist(), {}
    for (kind, name), term in zip(game.program.rows[1:], terms[1:], strict=True):
        for side, sign in (("", 1), (" min", 1), (" max", -1)):
            if term and f"{kind} {name}{side}" in model.big_m.conditions:
                on_shadows[f"{kind} {name}{side}"] = sign * term
    return terms[0], on_shadows


def columns_of(model: Any) -> list[Any]:
    return [*model.dispatch.values(), *model.rest.other.values()]


def dot(terms: Mapping[int, float], values: Any) -> Any:
    return sum(term * values[j] for j, term in terms.items())


def _extra_demand(game: BiddingGame) -> float:
    """The balance's right-hand side, less demand."""
    return float(game.program.floor[0] - game.demand)
