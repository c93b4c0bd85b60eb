"""The rising offer curve that earns most over scenarios of residual demand.

On a grid of prices and quantities, an offer curve is a path. At each price it may add MW, and then it goes up to the
next price. A scenario's residual demand falls as the price rises, so it crosses that path exactly once, and its
profit is a sum over the path's edges.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ifmarket.models.data import Array


@dataclass(frozen=True)
class OfferGrid:
    """One period. `residual` is scenarios by prices: the MW of demand that the rivals' offers leave at that price.

    `costs` are the total costs of the `quantities`. At each price, the MW offered must lie between the quantities
    numbered `least` and `most`. `sold` is sold forward. `risk` is the weight on the mean of the worst `tail`.
    `lost` is the part of each quantity that loss factors leave unpaid.
    """

    prices: Array
    quantities: Array
    costs: Array
    least: Array
    most: Array
    residual: Array
    weights: Array
    sold: float = 0.0
    risk: float = 0.0
    tail: float = 0.1
    lost: Array | None = None

    def profit(self, price: Any, mw: Any) -> Any:
        paid = mw if self.lost is None else mw - np.interp(mw, self.quantities, self.lost)
        return price * (paid - self.sold) - np.interp(mw, self.quantities, self.costs)


def offer_curve_model(grid: OfferGrid) -> Any:
    """A MILP, or without risk an LP whose vertices are paths. `model.offered[g]` is the MW offered up to price g."""
    prices, quantities, residual = grid.prices, grid.quantities, grid.residual
    starts = np.append(0, grid.least[:-1])  # the least quantity at which the path reaches each price
    on_path = pyo.Binary if grid.risk else pyo.UnitInterval

    model = pyo.ConcreteModel("offer curve")
    model.scenarios = pyo.Set(initialize=range(len(residual)))
    model.nodes = pyo.Set(
        dimen=2, initialize=[(g, q) for g in range(len(prices)) for q in range(starts[g], grid.most[g] + 1)]
    )
    model.adds = pyo.Var(
        [(g, q) for g, q in model.nodes if q < grid.most[g]], within=on_path, doc="From quantity q to q + 1"
    )
    model.holds = pyo.Var(
        [(g, q) for g, q in model.nodes if q >= grid.least[g]], within=on_path, doc="From price g to g + 1"
    )
    model.value_at_risk = pyo.Var()
    model.shortfall = pyo.Var(model.scenarios, within=pyo.NonNegativeReals)

    def edge(edges: Any, g: int, q: int) -> Any:
        return edges[g, q] if (g, q) in edges.index_set() else 0

    def reaches(g: int, q: int) -> Any:
        """Whether the path comes up to price g with quantity q on offer."""
        return edge(model.holds, g - 1, q) if g else int(q == 0)

    @model.Constraint(model.nodes)
    def path(m: Any, g: int, q: int) -> Any:
        """What comes into a node goes on from it, so the curve never falls."""
        return reaches(g, q) + edge(m.adds, g, q - 1) == edge(m.adds, g, q) + edge(m.holds, g, q)

    @model.Expression(range(len(prices)))
    def offered(m: Any, g: int) -> Any:
        return sum(float(quantities[q]) * m.holds[g, q] for q in range(grid.least[g], grid.most[g] + 1))

    @model.Expression(model.scenarios)
    def profit(m: Any, s: int) -> Any:
        """At the price where the curves cross, either a rival is marginal or the owner is. Rivals win a tie."""
        total, before = 0, np.inf
        for g, (price, left) in enumerate(zip(prices, residual[s], strict=True)):
            for q in np.flatnonzero((quantities >= left) & (quantities < before)).tolist():
                total += float(grid.profit(price, quantities[q])) * reaches(g, q)
            total += float(grid.profit(price, left)) * edge(m.adds, g, int(np.searchsorted(quantities, left)) - 1)
            before = left
        return total

    @model.Constraint(model.scenarios if grid.risk else [])
    def below_value_at_risk(m: Any, s: int) -> Any:
        """Rockafellar and Uryasev's form of CVaR."""
        return m.shortfall[s] >= m.value_at_risk - m.profit[s]

    @model.Objective(sense=pyo.maximize)
    def objective(m: Any) -> Any:
        """Expected profit, mixed with that of the worst scenarios."""
        mean = sum(float(grid.weights[s]) * m.profit[s] for s in m.scenarios)
        cvar = m.value_at_risk - sum(float(grid.weights[s]) * m.shortfall[s] for s in m.scenarios) / grid.tail
        return (1 - grid.risk) * mean + grid.risk * cvar

    return model
