"""The clearing model's KKT conditions, which the best response and the Nash model share."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from ifmarket.models.bounds import Bounds
from ifmarket.models.program import Program


def add_clearing_conditions(model: Any, program: Program, bounds: Bounds, bids: Mapping[str, Any]) -> None:
    """Make `dispatch`, `unit_price` and `price` the market's outcome at `bids`, which may be variables."""
    conditions = bounds.conditions
    model.suppliers = pyo.Set(initialize=list(bids))
    model.columns = pyo.Set(initialize=range(len(program.columns)))
    model.conditions = pyo.Set(initialize=list(conditions))
    model.inequalities = pyo.Set(initialize=[k for k, c in conditions.items() if not c.is_equality])
    model.priced = pyo.Set(initialize=[k for k, c in conditions.items() if c.is_priced])

    def limits(_: Any, key: Any) -> tuple[float, float]:
        j = column[key] if isinstance(key, str) else key
        return bounds.lower[j], bounds.upper[j]

    def dual_range(_: Any, k: str) -> tuple[float, float]:
        return -conditions[k].most_dual * conditions[k].is_equality, conditions[k].most_dual

    column = {i: j for j, i in enumerate(bids)}
    model.dispatch = pyo.Var(model.suppliers, bounds=limits)
    model.other = pyo.Var(range(len(bids), len(program.columns)), bounds=limits, doc="DC transfers, demand relief")
    model.gap = pyo.Var(model.inequalities, bounds=lambda _, k: (0, conditions[k].most_gap))
    model.shadow = pyo.Var(model.conditions, bounds=dual_range)
    model.x = pyo.Expression(
        model.columns, initialize=dict(enumerate([*model.dispatch.values(), *model.other.values()]))
    )
    model.unproven = [] if bounds.is_proven else list(model.shadow.values())
    alpha = dict(enumerate(bids.values()))

    def value_of(j: int, among: Any) -> Any:
        return sum(conditions[k].terms[j] * model.shadow[k] for k in among if j in conditions[k].terms)

    @model.Expression(model.suppliers)
    def unit_price(m: Any, i: str) -> Any:
        """What a supplier is paid: R at a single price, else its locational price."""
        return value_of(column[i], m.priced)

    @model.Expression()
    def price(m: Any) -> Any:
        """R, or on a network the load-weighted price."""
        return sum(conditions[k].hub * m.shadow[k] for k in m.priced)

    @model.Constraint(model.conditions)
    def feasible(m: Any, k: str) -> Any:
        """The balance, the limits, and any added constraint."""
        level = sum(a * m.x[j] for j, a in conditions[k].terms.items())
        return level == conditions[k].bound + (0 if conditions[k].is_equality else m.gap[k])

    @model.Constraint(model.columns)
    def on_bid_curve(m: Any, j: int) -> Any:
        """alpha + beta P = R, the first line of (1), less the shadow price of a limit that binds."""
        return alpha.get(j, 0) + program.slope[j] * m.x[j] == value_of(j, m.conditions)

    model.slackness = Complementarity(
        model.inequalities, rule=lambda m, k: complements(m.gap[k] >= 0, m.shadow[k] >= 0)
    )
