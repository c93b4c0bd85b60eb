"""The owners' KKT conditions for all that lies beyond the paper's market, and at the limits of any market."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from ifmarket.models.kkt.rest import columns_of, dot, terms_of_rights
from ifmarket.models.program import BiddingGame


def regimes(gap: Any, shadow: Any, multipliers: Sequence[tuple[Any, Any]]) -> list[list[Any]]:
    """A limit is slack, or binds, or is just reached: a kink, from which no owner gains in either direction.

    For each owner, `multipliers` holds that on the limit, and the response that pushes away from the limit.
    """
    slack = [shadow <= 0, *(held == 0 for held, _ in multipliers)]
    binding = [gap <= 0, *(response == 0 for _, response in multipliers)]
    kink = [shadow <= 0, gap <= 0]
    for held, response in multipliers:
        kink += [held <= 0, response >= 0]
    return [slack, binding, kink]


def add_rest_for_owners(model: Any, game: BiddingGame) -> None:
    """Add to `model.rest` the two terms that enter the Nash model: `markup_on` and `response`."""
    program, big_m, rest, count = game.program, model.big_m, model.rest, len(game.suppliers)
    conditions, in_balance, x = big_m.conditions, program.matrix[0].tolist(), columns_of(model)
    own = {o: set(game.columns_of(o)) for o in model.owners}
    rights_on_price, rights_on_shadows = {}, {}
    for o in model.owners:
        rights_on_price[o], rights_on_shadows[o] = terms_of_rights(model, game, o)

    def markup_bounds(_: Any, o: str, k: str) -> tuple[Any, Any]:
        return -big_m.markup / conditions[k].size, big_m.markup / conditions[k].size

    rest.markup = pyo.Var(model.owners, rest.conditions, bounds=markup_bounds, doc="The multiplier on a condition")
    rest.other_response = pyo.Var(model.owners, rest.others, bounds=(-big_m.power, big_m.power))
    responses = {
        o: [*(model.response[o, i] for i in model.suppliers), *(rest.other_response[o, j] for j in rest.others)]
        for o in model.owners
    }

    def rise(o: str, j: int) -> Any:
        """The owner's multipliers on column j's terms. On its own columns, it ignores prices that it does not pay."""
        total = sum(c.terms[j] * rest.markup[o, k] for k, c in conditions.items() if j in c.terms)
        if j in own[o]:
            total += sum(c.unpaid[j] * rest.shadow[k] for k, c in conditions.items() if j in c.unpaid)
        return total

    @rest.Expression(model.owners, model.suppliers)
    def markup_on(_: Any, o: str, i: str) -> Any:
        """The rise in the supplier's own price, beyond the rise in R."""
        j = game.suppliers.index(i)
        return (in_balance[j] - 1) * model.markup[o] + rise(o, j)

    @rest.Expression(model.owners)
    def response(_: Any, o: str) -> Any:
        """What the rest adds to the others' response, less what it adds to the owner's output."""
        beyond = {j: term - (j < count) for j, term in enumerate(in_balance) if term != (j < count)}
        output = dot({j: term for j, term in beyond.items() if j in own[o]}, x)
        return dot(beyond, responses[o]) - output - rights_on_price[o]

    @rest.Expression(model.owners, rest.conditions)
    def push(_: Any, o: str, k: str) -> Any:
        """The others' response less the output and the rights that the owner is paid for, as condition k sees them."""
        terms, unpaid = conditions[k].terms, conditions[k].unpaid
        paid = {j: terms.get(j, 0) - unpaid.get(j, 0) for j in sorted(own[o])}
        output = dot({j: term for j, term in paid.items() if term}, x)
        return dot(terms, responses[o]) - output - rights_on_shadows[o].get(k, 0)

    @rest.Constraint(model.owners, rest.others)
    def follows_price(_: Any, o: str, j: int) -> Any:
        """Stationarity in each other column: it moves along its marginal cost."""
        if j not in rest.at_marginal_cost:
            return pyo.Constraint.Skip
        return float(program.slope[j]) * rest.other_response[o, j] == in_balance[j] * model.markup[o] + rise(o, j)

    @rest.Constraint(model.owners, rest.conditions - rest.inequalities)
    def first_order(_: Any, o: str, k: str) -> Any:
        """Stationarity in the shadow price of an equality."""
        return rest.push[o, k] == 0

    def regime(_: Any, k: str) -> Any:
        """The same for an inequality."""
        return regimes(rest.gap[k], rest.shadow[k], [(rest.markup[o, k], rest.push[o, k]) for o in model.owners])

    rest.regime = Disjunction(rest.inequalities, rule=regime)
    rest.slackness.deactivate()  # each regime implies it


def add_cuts(model: Any, game: BiddingGame) -> None:
    """At a single price a unit responds fully, partly or not at all, but never the wrong way.

    The regimes imply this, but their relaxation does not, and solvers are many times faster with it stated.
    """
    if not model.big_m.is_proven:
        return
    model.cuts = cuts = pyo.Block()
    cuts.up = pyo.Var(model.owners, bounds=(0, model.big_m.markup))
    cuts.down = pyo.Var(model.owners, bounds=(0, model.big_m.markup))

    @cuts.Constraint(model.owners)
    def signed(_: Any, o: str) -> Any:
        return model.markup[o] == cuts.up[o] - cuts.down[o]

    def one_way(_: Any, o: str) -> Any:
        return complements(cuts.up[o] >= 0, cuts.down[o] >= 0)

    @cuts.Constraint(model.owners, model.suppliers)
    def at_most_fully_up(_: Any, o: str, k: str) -> Any:
        return model.beta[k] * model.response[o, k] <= (model.over_cap[k] if game.owner[k] == o else cuts.up[o])

    @cuts.Constraint(model.owners, model.suppliers)
    def at_most_fully_down(_: Any, o: str, k: str) -> Any:
        return -model.beta[k] * model.response[o, k] <= (model.under_floor[k] if game.owner[k] == o else cuts.down[o])

    cuts.one_way = Complementarity(model.owners, rule=one_way)
