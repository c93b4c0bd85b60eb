"""An owner's own plant and its rivals' offers, as one period's supply curves."""

from dataclasses import dataclass

import numpy as np

from ifmarket import thresholds
from ifmarket.market.pieces import Pieces
from ifmarket.market.state import Market
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Fleet:
    """The MW that the owner is free to offer, in merit order. `must_run` is by unit, and costs `fixed_cost`."""

    unit: Array
    cost: Array
    mw: Array
    must_run: Array
    fixed_cost: float

    @property
    def quantities(self) -> Array:
        return self.must_run.sum() + np.append(0, np.cumsum(self.mw))

    @property
    def total_costs(self) -> Array:
        return self.fixed_cost + np.append(0, np.cumsum(self.mw * self.cost))


@dataclass(frozen=True)
class Position:
    """Some periods. The `own` units have `costs`, and the others are expected to make their `offers`.

    No step of a unit ends below its `minimum` stable load.
    """

    market: Market
    own: Array
    costs: Pieces
    offers: Pieces
    minimum: Array

    def sold(self, t: int) -> float:
        """The MW sold forward, less what the owner's units that have no cost could deliver of them."""
        owner = self.market.owner[self.own.argmax()]
        sold, others = self.market.contracts[t, owner], (self.market.owner == owner) & ~self.own
        return float(sold - np.clip(self.market.upper[t, others].sum(), 0, max(sold, 0)))

    def fleet(self, t: int, cap: float) -> Fleet:
        """MW that cost more than the price cap are left out."""
        costs, market, parts = self.costs, self.market, []
        lower, upper = (np.clip(limit[t], 0, 2 * abs(market.demand[t])) for limit in market.limits)
        size, fixed_cost = (upper - lower)[self.own].sum() / thresholds.OFFER_QUANTITIES, 0.0
        for i in np.flatnonzero(self.own):
            own = costs.unit == i
            ends, levels, slope = np.cumsum(costs.upper[t, own]), costs.alpha[t, own], costs.beta[own][0]
            count = int(np.ceil((upper[i] - lower[i]) / size)) if size else 0
            edges = np.linspace(max(lower[i], min(self.minimum[i], upper[i])), upper[i], count + 1)
            edges[1:-1] = np.clip(edges[1:-1].round(1), edges[0], edges[-1])
            edges = np.union1d([0, lower[i], upper[i], *edges], np.minimum(ends[:-1][np.diff(levels) > 0], upper[i]))
            middles, mw = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
            cost = levels[np.minimum(np.searchsorted(ends, middles), len(ends) - 1)] + slope * middles
            is_free = (middles > lower[i]) & (cost <= cap) & (mw > 1e-9)
            fixed_cost += (cost * mw)[middles < lower[i]].sum()
            parts.append((np.full(is_free.sum(), i), cost[is_free], mw[is_free]))
        unit, cost, mw = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(cost, kind="stable")
        return Fleet(unit[order], cost[order], mw[order], lower * self.own, fixed_cost)


class Supply:
    """What some units offer in one period, with each unit's prices raised by `shift`."""

    def __init__(self, pieces: Pieces, t: int, units: Array, shift: Array | None = None) -> None:
        alpha = pieces.alpha[t] if shift is None else pieces.alpha[t] + shift[pieces.unit]
        among, lower, upper = units[pieces.unit] & ~np.isnan(alpha), pieces.lower[t], pieces.upper[t]
        steps, lines = np.flatnonzero(among & (pieces.beta == 0) & (upper > 0)), among & (pieces.beta > 0)
        steps = steps[np.argsort(alpha[steps])]
        self.prices, self.totals = alpha[steps], lower[steps].sum() + np.append(0, np.cumsum((upper - lower)[steps]))
        self.lines = alpha[lines], pieces.beta[lines], lower[lines], upper[lines]

    def at(self, prices: Array) -> Array:
        """The MW offered at each price or less."""
        alpha, beta, lower, upper = self.lines
        on_lines = np.clip((prices[..., None] - alpha) / beta, lower, upper).sum(axis=-1)
        return self.totals[np.searchsorted(self.prices, prices, "right")] + on_lines

    def below(self, prices: Array) -> Array:
        return self.at(prices - thresholds.PUBLISHED_CENT / 2)
