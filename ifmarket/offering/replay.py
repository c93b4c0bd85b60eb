"""What offers would have earned against the rivals' real ones, at a single price."""

from dataclasses import dataclass

import numpy as np

from ifmarket import thresholds
from ifmarket.market.pool import clear_pool
from ifmarket.models.data import Array
from ifmarket.offering.position import Fleet, Supply


@dataclass(frozen=True)
class Replay:
    """One past period. Output costs what the fleet's merit order says, whichever of its units ran."""

    fleet: Fleet
    rivals: Supply
    demand: float
    demand_slope: float
    sold: float
    cap: float

    def profit(self, price: Array, mw: Array) -> Array:
        fleet = self.fleet
        paid = mw - np.interp(mw, fleet.quantities, fleet.lost)
        return price * (paid - self.sold) - np.interp(mw, fleet.quantities, fleet.total_costs)

    def earned(self, prices: Array, sizes: Array) -> float:
        """The profit of these steps, priced at the node. Demand that nobody serves is shed at the cap."""
        rivals, (alpha, beta, lower, upper) = self.rivals, self.rivals.lines
        origin = self.fleet.origin.sum()
        steps = np.concatenate([prices, np.minimum(rivals.prices, self.cap), [np.nextafter(self.cap, np.inf)]])
        mw = np.concatenate([sizes, np.diff(rivals.totals), [abs(self.demand) - origin - min(rivals.totals[0], 0)]])
        price, taken = clear_pool(
            np.append(steps, alpha)[None],
            np.append(0 * steps, beta),
            np.append(0 * mw, lower)[None],
            np.append(mw, upper)[None],
            np.array([self.demand - rivals.totals[0] - origin]),
            self.demand_slope,
        )
        return float(self.profit(price[0], origin + taken[0, : len(prices)].sum()))

    def at_cost(self, floor: float) -> float:
        fleet = self.fleet
        return self.earned(np.append(floor, fleet.cost), np.append((fleet.must_run - fleet.origin).sum(), fleet.mw))

    def in_hindsight(self, floor: float) -> float:
        """The most that any offer could have earned: the best point of the real residual demand."""
        fleet, grid = self.fleet, np.linspace(floor, self.cap, 20 * thresholds.OFFER_PRICES)
        prices = np.clip(np.concatenate([self.rivals.prices, fleet.cost, grid]), floor, self.cap)
        left = self.demand - self.demand_slope * prices
        least, most = left - self.rivals.at(prices), left - self.rivals.at(np.nextafter(prices, -np.inf))
        least = np.where(prices == self.cap, np.minimum(least, fleet.quantities[-1]), least)
        wanted = fleet.quantities[np.searchsorted(fleet.cost, prices, "right")]
        mw = np.clip(wanted, least, most)
        is_possible = (mw >= fleet.quantities[0]) & (mw <= fleet.quantities[-1])
        return float(self.profit(prices, mw).max(where=is_possible, initial=self.at_cost(floor)))
