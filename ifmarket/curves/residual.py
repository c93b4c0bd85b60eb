"""Residual demand in one period: what is bid, less what the others offer."""

from dataclasses import dataclass, replace

import numpy as np

from ifmarket.inputs.curves import ROUNDING_MW
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Residual:
    """A falling staircase. `mw[0]` holds below the first of the `prices`, and `mw[k + 1]` from `prices[k]` up."""

    prices: Array
    mw: Array

    @classmethod
    def of(cls, price: Array, supply: Array, demand: Array) -> "Residual":
        """At a price, the offers up to it are taken and the bids above it are served."""
        return cls(price, np.append(demand, 0.0) - np.append(0.0, supply))

    def at(self, prices: Array | float) -> Array:
        return self.mw[np.searchsorted(self.prices, prices, "right")]

    def below(self, prices: Array | float) -> Array:
        return self.mw[np.searchsorted(self.prices, prices, "left")]

    def moved(self, mw: float) -> "Residual":
        return replace(self, mw=self.mw + mw)

    def shift_to(self, price: float) -> float:
        """The fewest MW to add for the curves to cross at this price."""
        return float(np.clip(0.0, -self.below(price), -self.at(price)))

    def cleared(self, step_prices: Array, step_mw: Array) -> tuple[float, float]:
        """The price, and the MW that these further steps sell. Others' offers at that price are taken first."""
        order = np.argsort(step_prices, kind="stable")
        steps, totals = step_prices[order], np.append(0.0, np.cumsum(step_mw[order]))
        prices = np.union1d(self.prices, steps)
        covers = totals[np.searchsorted(steps, prices, "right")] >= self.at(prices) - ROUNDING_MW
        price = float(prices[covers.argmax()])
        return price, float(max(totals[np.searchsorted(steps, price, "left")], self.at(price)))
