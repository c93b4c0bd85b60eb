"""An owner's profit along a straight line of its bids, in any compiled program.

While the same constraints bind, dispatch and prices are linear in the bids, so profit is a parabola. The walk goes
one regime at a time and keeps each peak. For an owner of one unit that is the exact best response.
"""

from dataclasses import dataclass

import numpy as np

from ifmarket.games.lines.equilibrium.regime_map import ActiveSet, DegenerateError, Point, RegimeMap
from ifmarket.market.state import Market
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Bidder:
    """An owner in one period.

    It bids for its `units`. It earns on the program's `columns`, whose linear costs are `cost`, and it has sold
    `contracted` MW ahead. Its transmission `rights` pay these terms times the duals.
    """

    regimes: RegimeMap
    units: Array
    columns: Array
    cost: Array
    contracted: float
    rights: Array
    alpha_min: float
    alpha_max: float

    @classmethod
    def of(cls, regimes: RegimeMap, market: Market, t: int, owner: int, costs: Array) -> "Bidder":
        program, units = regimes.program, np.flatnonzero(market.owner == owner)
        columns = np.flatnonzero(np.isin(program.holder, units))
        cost = program.costs(costs)[columns]
        contracted, rights = market.contracts[t, owner], market.rights_held(t)[owner] @ market.price_terms(t).T
        return cls(regimes, units, columns, cost, contracted, rights, market.alpha_min, market.alpha_max)

    def profit(self, point: Point) -> float:
        regime, slope = point.regime, self.regimes.program.slope[self.columns]
        output, paid = point.of(regime.x[self.columns]), point.of(regime.paid[self.columns])
        return float((paid - self.cost - slope / 2 * output) @ output + point.of(self.settlement(regime)))

    def settlement(self, regime: ActiveSet) -> Array:
        """What contracts and rights pay the owner, as a linear function of the bids."""
        return self.rights @ regime.y - self.contracted * regime.price

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """The gradient and Hessian of profit in the owner's bids, within the point's regime."""
        regime, slope = point.regime, self.regimes.program.slope[self.columns]
        x, paid = regime.x[self.columns], regime.paid[self.columns]
        output, change, rise = point.of(x), x[:, self.units], paid[:, self.units]
        margin = point.of(paid) - self.cost - slope * output
        cross = rise.T @ change
        gradient = output @ rise + margin @ change + self.settlement(regime)[self.units]
        return gradient, cross + cross.T - change.T * slope @ change


def peaks(bidder: Bidder, point: Point, target: Array) -> list[tuple[float, Point]]:
    """Each peak of profit on the way from the point to the owner's `target` bids. Both ends may be peaks."""
    change_in_bids, direction = target - point.bids[bidder.units], np.zeros(len(point.bids))
    direction[bidder.units] = change_in_bids
    segment_maxima = []
    for start, length in bidder.regimes.along(point, direction, 1.0):
        gradient, hessian = bidder.derivatives(start)
        slope, curvature = gradient @ change_in_bids, change_in_bids @ hessian @ change_in_bids
        if curvature < -1e-14:
            step = min(max(-slope / curvature, 0), length)
        else:
            step = length if slope + curvature / 2 * length > 0 else 0.0
        maximum = Point(start.bids + step * direction, start.regime)
        segment_maxima.append((bidder.profit(maximum), maximum))
    profits = [-np.inf, *(profit for profit, _ in segment_maxima), -np.inf]
    return [maximum for k, maximum in enumerate(segment_maxima) if profits[k] < profits[k + 1] >= profits[k + 2]]


def best_bid(bidder: Bidder, point: Point) -> tuple[float, Point] | None:
    """The most profit that an owner of one unit can make, and where. None if the regimes are too degenerate."""
    try:
        ends = [peaks(bidder, point, np.array([end])) for end in (bidder.alpha_min, bidder.alpha_max)]
    except DegenerateError:
        return None
    return max(ends[0] + ends[1], key=lambda maximum: maximum[0])
