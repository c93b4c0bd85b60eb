"""Bid curves in pieces, so that lines and step offers clear alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifmarket.market.state import Market
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Offers:
    """Bid curves in pieces: a line is one piece, a step offer several flat ones. `unit` says whose each piece is.

    Where steps start below zero, the first one's bounds are outputs, and the others' are sizes as ever.
    """

    unit: Array
    alpha: Array
    beta: Array
    lower: Array
    upper: Array

    @classmethod
    def of_lines(cls, market: Market, bids: Array) -> "Offers":
        return cls(np.arange(len(market.units)), bids, market.beta, market.lower, market.upper)

    def take(self, rows: Any) -> "Offers":
        return replace(self, alpha=self.alpha[rows], lower=self.lower[rows], upper=self.upper[rows])

    def with_units(self, others: "Offers", units: Array) -> "Offers":
        """These pieces, but for the marked units, whose pieces are those of `others`."""
        kept, taken = ~units[self.unit], units[others.unit]
        order = np.argsort(np.append(self.unit[kept], others.unit[taken]), kind="stable")
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return Offers(*(np.concatenate([a[..., kept], b[..., taken]], axis=-1)[..., order] for a, b in pairs))

    def totals(self, values: Array) -> Array:
        """Sums over each unit's pieces. Every unit has at least one, and its pieces lie together."""
        starts = np.flatnonzero(np.diff(self.unit, prepend=-1))
        return values if len(starts) == len(self.unit) else np.add.reduceat(values, starts, axis=-1)

    def step_counts(self, units: Sequence[str]) -> dict[str, int]:
        return {units[i]: count for i, count in enumerate(np.bincount(self.unit).tolist()) if count > 1}

    def within(self, market: Market) -> "Offers":
        """The pieces cut to the limits that the clearing model has, where those are not the scenario's."""
        return self if market.case.keeps_limits else self.between(*market.limits)

    def between(self, lower: Array, upper: Array) -> "Offers":
        """The pieces cut to these limits on each unit."""
        starts, origins = self.starts(), self.origins
        ends = (limit[:, self.unit] for limit in (lower, upper))
        lower, upper = (np.where(self.is_step, np.clip(end - starts, origins, self.upper), end) for end in ends)
        return replace(self, lower=lower, upper=upper)

    def cost(self, dispatch: Array) -> Array:
        """The area under the curves, from zero to each unit's dispatch."""
        return self.unit_costs(dispatch).sum(axis=1)

    def unit_costs(self, dispatch: Array) -> Array:
        taken = self.spread(dispatch)
        return self.totals(self.alpha * (taken - self.spread(0 * dispatch)) + self.beta / 2 * taken**2)

    @property
    def origins(self) -> Array:
        """Where each step is empty."""
        return np.minimum(self.lower, 0)

    @property
    def is_step(self) -> Array:
        return (np.bincount(self.unit) > 1)[self.unit]

    @property
    def sizes(self) -> Array:
        """The MW of each step, and zero for a line."""
        return np.where(self.is_step, self.upper - self.origins, 0)

    def starts(self) -> Array:
        """The MW of its unit's curve at which each step begins."""
        size = np.where(self.is_step, self.upper, 0)
        before = np.cumsum(size, axis=1) - size
        return before - before[:, np.searchsorted(self.unit, self.unit)]

    def supply_at(self, unit_price: Array) -> Array:
        """What each unit offers at these prices."""
        gain = unit_price[:, self.unit] - self.alpha
        wanted = np.where(
            self.beta > 0, gain / np.where(self.beta > 0, self.beta, 1), np.where(gain >= 0, np.inf, -np.inf)
        )
        return self.totals(np.where(np.isnan(gain), np.nan, np.clip(wanted, self.lower, self.upper)))

    def spread(self, dispatch: Array) -> Array:
        """Each unit's dispatch laid over its pieces, cheapest first."""
        if not self.is_step.any():
            return dispatch
        whole = dispatch[:, self.unit]
        return np.where(self.is_step, np.clip(whole - self.starts(), self.origins, self.upper), whole)
