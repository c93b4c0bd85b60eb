"""An owner's better responses in any compiled program: the top of the hill that it stands on, and of distant ones.

Within a regime, profit is a concave quadratic in the owner's bids, on a polyhedron. The climb solves that small QP,
then tries the regimes across each face that stopped it, so it follows a kink instead of stalling there.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ifmarket import thresholds
from ifmarket.games.lines.equilibrium.regime_map import TINY, DegenerateError, Point
from ifmarket.games.lines.equilibrium.regime_walk import Bidder, peaks
from ifmarket.models.data import Array

MOST_STEPS = 200
AT_FACE = 1e-7


class Top(NamedTuple):
    profit: float
    point: Point


def climb(bidder: Bidder, point: Point) -> Top:
    """A point from which no small change in the owner's output pays."""
    profit, enough = bidder.profit(point), 1e-13 * _turnover(point)
    for _ in range(MOST_STEPS):
        top = _top_of_regime(bidder, _at_price(bidder, point))
        better = next((other for other in _neighbours(bidder, top) if other.profit > top.profit + enough), top)
        if better is top and top.profit <= profit + enough:
            break
        profit, point = better.profit, better.point
    return top


def distant_best(bidder: Bidder, point: Point) -> Top:
    """The best of the hills that lie on some long moves. Another may be higher, so its profit is a lower bound."""
    best = climb(bidder, point)
    starts = [best.point, _at_price(bidder, point)]
    climbed: set[bytes] = set()
    while starts:
        start, before = starts.pop(), best.profit
        for target in _long_moves(bidder, start.bids[bidder.units]):
            with suppress(DegenerateError):
                for _, peak in peaks(bidder, start, target):
                    if (key := peak.regime.side.tobytes()) not in climbed:
                        climbed.add(key)
                        best = max(best, climb(bidder, peak), key=lambda top: top.profit)
        if best.profit > before + 1e-7 * (1 + abs(before)):
            starts = [best.point]
    return best


def _long_moves(bidder: Bidder, bids: Array) -> Iterator[Array]:
    """Withhold or flood with every unit, with one, or with all but one."""
    one = np.eye(len(bids), dtype=bool)
    for moving in np.unique(np.vstack([one, ~one, np.ones(len(bids), bool)]), axis=0):
        if moving.any():
            yield np.where(moving, bidder.alpha_max, bids)
            yield np.where(moving, bidder.alpha_min, bids)


def with_markups(bidder: Bidder, top: Top) -> Point:
    """A unit at a limit earns the same over a range of bids. Give it cost plus markup, as the Nash model does."""
    regimes, point, units = bidder.regimes, top.point, bidder.units
    regime, bids = point.regime, point.bids.copy()
    bids[units] = np.where(regime.side[units] == 0, bids[units], bidder.cost[: len(units)])
    reached = np.flatnonzero(point.of(regime.slack) <= AT_FACE)
    is_upper, column = np.divmod(regime.limit[reached], len(regime.side))
    if (is_own := np.isin(column, units) & (regime.side[column] == 0)).any():
        # The multiplier on a unit's own limit is how far its price lies from cost plus markup. Where other limits
        # could bear that multiplier too, a small penalty keeps it off them.
        unit = np.eye(len(units))
        at_bounds = unit[bids[units] <= bidder.alpha_min], -unit[bids[units] >= bidder.alpha_max]
        rates = np.vstack([regime.slack[reached][:, units], *at_bounds])
        is_other = np.append(~is_own, np.ones(len(rates) - len(reached)))
        system = np.vstack([rates.T, np.diag(1e-5 * np.abs(rates).max(axis=1) * is_other)])
        pull = np.append(-bidder.derivatives(point)[0], np.zeros(len(rates)))
        worth = nnls(system, pull, maxiter=50 * len(rates))[0][: len(reached)]
        np.add.at(bids, column[is_own], (worth * (1 - 2 * is_upper))[is_own])
    tidy = regimes.moved(point, np.clip(bids, bidder.alpha_min, bidder.alpha_max))
    return tidy if bidder.profit(tidy) >= top.profit - 1e-10 * _turnover(point) else point


def _turnover(point: Point) -> float:
    """The scale of the rounding error in any owner's profit."""
    return float(1 + np.abs(point.of(point.regime.paid)) @ np.abs(point.of(point.regime.x)))


def _at_price(bidder: Bidder, point: Point) -> Point:
    """The same outcome, with each own unit that is at a limit bidding its price, so that a small change moves it."""
    regimes, units = bidder.regimes, bidder.units
    for i in units[(point.regime.side[units] != 0) & ~regimes.is_fixed[units]]:
        side = int(point.regime.side[i])
        limit, bids = i + len(regimes.low) * (side < 0), point.bids.copy()
        bids[i] -= side * point.of(point.regime.slack[point.regime.limit == limit][0])
        if bidder.alpha_min - TINY <= bids[i] <= bidder.alpha_max + TINY:
            point = regimes.across(Point(bids, point.regime), limit)
    return point


def _neighbours(bidder: Bidder, top: Top) -> Iterator[Top]:
    """The tops of the regimes that a small change in the owner's bids reaches."""
    regimes, point, regime, units = bidder.regimes, top.point, top.point.regime, bidder.units
    room, rates = point.of(regime.slack), regime.slack[:, units]
    steepness = np.sqrt((rates**2).sum(axis=1))
    small = thresholds.SMALL_CHANGE * (bidder.alpha_max - bidder.alpha_min)
    # An own unit's limit is no kink, unless its bid cannot follow the price any further.
    own = point.bids[units]
    following = units[(own > bidder.alpha_min + AT_FACE) & (own < bidder.alpha_max - AT_FACE)]
    for k in np.flatnonzero((room <= AT_FACE + small * steepness) & (steepness > TINY)):
        if regime.limit[k] % len(regime.side) in following:
            continue
        with suppress(DegenerateError):
            if room[k] <= AT_FACE:
                beyond = regimes.across(point, regime.limit[k])
            else:
                bids = point.bids.copy()
                bids[units] = np.clip(own - 2 * small * rates[k] / steepness[k], bidder.alpha_min, bidder.alpha_max)
                beyond = _at_price(bidder, regimes.moved(point, bids))
            yield _top_of_regime(bidder, beyond)


def _top_of_regime(bidder: Bidder, point: Point) -> Top:
    regime, units = point.regime, bidder.units
    bidder.regimes.steps += 1
    gradient, hessian = bidder.derivatives(point)
    rates, own, unit = regime.slack[:, units], point.bids[units], np.eye(len(units))
    moves = np.flatnonzero(np.abs(rates).max(axis=1) > TINY)
    room = np.concatenate([point.of(regime.slack)[moves], own - bidder.alpha_min, bidder.alpha_max - own])
    # Where profit is flat or straight, a slight curvature keeps the step finite. The next step goes on from there.
    curvature, axes = np.linalg.eigh(-hessian)
    least = max(np.abs(gradient).max() / (100 * (bidder.alpha_max - bidder.alpha_min)), 1e-7 * curvature[-1], 1e-9)
    scaled = axes / np.sqrt(np.maximum(curvature, least))
    step = _nearest(gradient @ scaled, np.concatenate([rates[moves], unit, -unit]) @ scaled, np.maximum(room, 0))
    bids = point.bids.copy()
    bids[units] = np.clip(own + scaled @ step, bidder.alpha_min, bidder.alpha_max)
    top = Point(bids, regime)
    return Top(bidder.profit(top), top)


def _nearest(target: Array, rates: Array, room: Array) -> Array:
    """The u nearest to the target with room + rates @ u >= 0. Its dual is a non-negative least squares."""
    size = np.sqrt((rates**2).sum(axis=1))
    short = -(room + rates @ target) / size
    if short.max() <= 0:
        return target
    scale = np.sqrt(target @ target)
    near = np.flatnonzero(short > -2 * scale)  # u = 0 is allowed, so the answer is no further off than that
    system = np.vstack([rates[near].T / size[near], short[near] / scale])
    fitted = system @ nnls(system, np.eye(len(system))[-1], maxiter=50 * len(near) + 50)[0]
    return target + scale * fitted[:-1] / (1 - fitted[-1])
