"""What offers would have earned against the rivals' real ones, at a single price."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.market.clearing import clear_market
from ifmarket.market.offers import Offers
from ifmarket.market.step_offers import table_of_steps, with_offers
from ifmarket.models.data import Array
from ifmarket.offering.position import Fleet, Position, Supply


@dataclass(frozen=True)
class Replay:
    """One past day, with the demand and the rivals' offers that the `position` really had. Profits are by period.

    Output costs what the fleet's merit order says, whichever of its units ran.
    """

    position: Position
    floor: float
    cap: float

    @cached_property
    def _fleets(self) -> list[Fleet]:
        """All the MW have a cost here. Which of them a ramp allows is for the auction to say."""
        free = replace(self.position, ramps=None)
        return [free.fleet(t, self.cap) for t in range(len(free.market))]

    def profits(self, price: Array, mw: Array) -> Array:
        return np.array([self._profit(t, price[t], mw[t]) for t in range(len(price))])

    def _profit(self, t: int, price: Array, mw: Array) -> Array:
        return self._fleets[t].profit(price, mw, self.position.sold(t))

    def earned(self, offers: pd.DataFrame) -> Array:
        """The day's auction with these steps, priced at the node, and with the owner's ramps.

        Demand that nobody serves is shed at the cap.
        """
        position, market, own = self.position, self.position.market, self.position.own
        steps = with_offers(market, offers, np.nan * market.lower)[1]
        bids = _admitted(position.offers.with_units(steps, own), self.cap)
        # The day was served, so where minimum loads add up to more than its demand, some of those units were off.
        least = -np.inf if market.demand_slope else bids.lower.sum(axis=1)
        auction = replace(
            market,
            loads=np.maximum(market.demand, least)[:, None],
            lower=bids.totals(bids.lower),
            upper=bids.totals(bids.upper),
            impact={},
            price_cap=self.cap,
            coupling=position.ramps.coupling.ramps_of(own) if position.ramps else None,
        )
        outcome = clear_market(auction, bids)
        return self.profits(outcome.price, outcome.dispatch @ own)

    @cached_property
    def at_cost(self) -> Array:
        market = self.position.market
        rows = [
            (t, market.units[i], price, mw)
            for t, fleet in enumerate(self._fleets)
            for i in np.flatnonzero(self.position.own).tolist()
            for price, mw in zip(*fleet.steps(i, fleet.cost, self.floor), strict=True)
        ]
        return self.earned(table_of_steps(market.periods, rows))

    def in_hindsight(self) -> Array:
        """A bound on what any offer could earn: the best point of each period's residual demand, whatever the ramps."""
        return np.array([self._best_point(t) for t in range(len(self._fleets))])

    def _best_point(self, t: int) -> float:
        position, fleet = self.position, self._fleets[t]
        rivals = Supply(position.offers, t, ~position.own)
        grid = np.linspace(self.floor, self.cap, 20 * thresholds.OFFER_PRICES)
        prices = np.clip(np.concatenate([rivals.prices, fleet.cost, grid]), self.floor, self.cap)
        left = position.market.demand[t] - position.market.demand_slope * prices
        least, most = left - rivals.at(prices), left - rivals.at(np.nextafter(prices, -np.inf))
        least = np.where(prices == self.cap, np.minimum(least, fleet.quantities[-1]), least)
        wanted = fleet.quantities[np.searchsorted(fleet.cost, prices, "right")]
        mw = np.clip(wanted, least, most)
        is_possible = (mw >= fleet.quantities[0]) & (mw <= fleet.quantities[-1])
        return float(self._profit(t, prices, mw).max(where=is_possible, initial=self.at_cost[t]))


def _admitted(bids: Offers, cap: float) -> Offers:
    """A unit that made no offer is off, and a step above the cap stands at the cap."""
    is_made, alpha = ~np.isnan(bids.alpha), np.nan_to_num(bids.alpha)
    return replace(
        bids,
        alpha=np.where(bids.beta == 0, np.minimum(alpha, cap), alpha),
        lower=np.where(is_made, bids.lower, 0),
        upper=np.where(is_made, bids.upper, 0),
    )
