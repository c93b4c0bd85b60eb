"""An owner's locally best bids in any compiled program, found from its present bids and from distant ones.

A regime is one active set of the clearing problem. Within it, profit is a concave quadratic in the owner's bids, on a
polyhedron. The search solves that small QP, then tries the regime beyond each constraint that stopped it. So it follows
a kink in profit instead of stalling there.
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
ACTIVE_TOLERANCE = 1e-7


class Optimum(NamedTuple):
    """A local maximum of an owner's profit, and the bids that give it."""

    profit: float
    point: Point


def local_best(bidder: Bidder, point: Point) -> Optimum:
    """Improve the owner's bids until no small change in its output raises its profit."""
    profit, least_gain = bidder.profit(point), 1e-13 * _turnover(point)
    for _ in range(MOST_STEPS):
        optimum = _best_in_regime(bidder, _bidding_at_price(bidder, point))
        adjacent = _best_in_adjacent_regimes(bidder, optimum)
        better = next((other for other in adjacent if other.profit > optimum.profit + least_gain), optimum)
        if better is optimum and optimum.profit <= profit + least_gain:
            break
        profit, point = better.profit, better.point
    return optimum


def distant_best(bidder: Bidder, point: Point) -> Optimum:
    """The best of the local maxima that are found on the way to the bid limits.

    The search is not exhaustive, so the profit is a lower bound on that of the best response.
    """
    best = local_best(bidder, point)
    starts = [best.point, _bidding_at_price(bidder, point)]
    visited: set[bytes] = set()
    while starts:
        start, before = starts.pop(), best.profit
        for target in _extreme_bids(bidder, start.bids[bidder.units]):
            with suppress(DegenerateError):
                for _, peak in peaks(bidder, start, target):
                    key = peak.regime.side.tobytes()
                    if key not in visited:
                        visited.add(key)
                        best = max(best, local_best(bidder, peak), key=lambda optimum: optimum.profit)
        if best.profit > before + 1e-7 * (1 + abs(before)):
            starts = [best.point]
    return best


def _extreme_bids(bidder: Bidder, bids: Array) -> Iterator[Array]:
    """Bids with every unit, one unit, or all but one, moved to the highest or to the lowest bid allowed."""
    one = np.eye(len(bids), dtype=bool)
    for moving in np.unique(np.vstack([one, ~one, np.ones(len(bids), bool)]), axis=0):
        if moving.any():
            yield np.where(moving, bidder.alpha_max, bids)
            yield np.where(moving, bidder.alpha_min, bids)


def with_markups(bidder: Bidder, optimum: Optimum) -> Point:
    """A unit at a limit earns the same over a range of bids. Give it cost plus markup, as the Nash model does."""
    regimes, point, units = bidder.regimes, optimum.point, bidder.units
    regime, bids = point.regime, point.bids.copy()
    bids[units] = np.where(regime.side[units] == 0, bids[units], bidder.cost[: len(units)])
    reached = np.flatnonzero(point.of(regime.slack) <= ACTIVE_TOLERANCE)
    is_upper, column = np.divmod(regime.limit[reached], len(regime.side))
    is_own = np.isin(column, units) & (regime.side[column] == 0)
    if is_own.any():
        # The multiplier on a unit's own limit is how far its price lies from cost plus markup. Where other limits
        # could bear that multiplier too, a small penalty keeps it off them.
        identity = np.eye(len(units))
        at_bounds = identity[bids[units] <= bidder.alpha_min], -identity[bids[units] >= bidder.alpha_max]
        rates = np.vstack([regime.slack[reached][:, units], *at_bounds])
        is_other = np.append(~is_own, np.ones(len(rates) - len(reached)))
        system = np.vstack([rates.T, np.diag(1e-5 * np.abs(rates).max(axis=1) * is_other)])
        right_side = np.append(-bidder.derivatives(point)[0], np.zeros(len(rates)))
        multipliers = nnls(system, right_side, maxiter=50 * len(rates))[0][: len(reached)]
        np.add.at(bids, column[is_own], (multipliers * (1 - 2 * is_upper))[is_own])
    marked_up = regimes.moved(point, np.clip(bids, bidder.alpha_min, bidder.alpha_max))
    return marked_up if bidder.profit(marked_up) >= optimum.profit - 1e-10 * _turnover(point) else point


def _turnover(point: Point) -> float:
    """The scale of the rounding error in any owner's profit."""
    return float(1 + np.abs(point.of(point.regime.paid)) @ np.abs(point.of(point.regime.x)))


def _bidding_at_price(bidder: Bidder, point: Point) -> Point:
    """The same outcome, with each own unit that is at a limit bidding its price, so that a small change moves it."""
    regimes, units = bidder.regimes, bidder.units
    for i in units[(point.regime.side[units] != 0) & ~regimes.is_fixed[units]]:
        side = int(point.regime.side[i])
        limit, bids = i + len(regimes.low) * (side < 0), point.bids.copy()
        bids[i] -= side * point.of(point.regime.slack[point.regime.limit == limit][0])
        if bidder.alpha_min - TINY <= bids[i] <= bidder.alpha_max + TINY:
            point = regimes.across(Point(bids, point.regime), limit)
    return point


def _best_in_adjacent_regimes(bidder: Bidder, optimum: Optimum) -> Iterator[Optimum]:
    """The owner's best bids in each regime that a small change in its bids leads to."""
    regimes, point, regime, units = bidder.regimes, optimum.point, optimum.point.regime, bidder.units
    slack, rates = point.of(regime.slack), regime.slack[:, units]
    rate_norm = np.sqrt((rates**2).sum(axis=1))
    small = thresholds.SMALL_CHANGE * (bidder.alpha_max - bidder.alpha_min)
    # An own unit's limit is no kink, unless its bid cannot follow the price any further.
    own = point.bids[units]
    within_bid_limits = units[(own > bidder.alpha_min + ACTIVE_TOLERANCE) & (own < bidder.alpha_max - ACTIVE_TOLERANCE)]
    for k in np.flatnonzero((slack <= ACTIVE_TOLERANCE + small * rate_norm) & (rate_norm > TINY)):
        if regime.limit[k] % len(regime.side) in within_bid_limits:
            continue
        with suppress(DegenerateError):
            if slack[k] <= ACTIVE_TOLERANCE:
                beyond = regimes.across(point, regime.limit[k])
            else:
                bids = point.bids.copy()
                bids[units] = np.clip(own - 2 * small * rates[k] / rate_norm[k], bidder.alpha_min, bidder.alpha_max)
                beyond = _bidding_at_price(bidder, regimes.moved(point, bids))
            yield _best_in_regime(bidder, beyond)


def _best_in_regime(bidder: Bidder, point: Point) -> Optimum:
    """Maximise the owner's profit over the bids at which the point's active set stays the same."""
    regime, units = point.regime, bidder.units
    bidder.regimes.steps += 1
    gradient, hessian = bidder.derivatives(point)
    rates, own, identity = regime.slack[:, units], point.bids[units], np.eye(len(units))
    moves = np.flatnonzero(np.abs(rates).max(axis=1) > TINY)
    slack = np.concatenate([point.of(regime.slack)[moves], own - bidder.alpha_min, bidder.alpha_max - own])
    # Where profit is flat or straight, a slight curvature keeps the step finite. The next step goes on from there.
    curvature, axes = np.linalg.eigh(-hessian)
    least = max(np.abs(gradient).max() / (100 * (bidder.alpha_max - bidder.alpha_min)), 1e-7 * curvature[-1], 1e-9)
    scaled = axes / np.sqrt(np.maximum(curvature, least))
    step = _project(
        gradient @ scaled, np.concatenate([rates[moves], identity, -identity]) @ scaled, np.maximum(slack, 0)
    )
    bids = point.bids.copy()
    bids[units] = np.clip(own + scaled @ step, bidder.alpha_min, bidder.alpha_max)
    optimum = Point(bids, regime)
    return Optimum(bidder.profit(optimum), optimum)


def _project(target: Array, rates: Array, slack: Array) -> Array:
    """The u nearest to the target with slack + rates @ u >= 0. Its dual is a non-negative least squares problem."""
    rate_norm = np.sqrt((rates**2).sum(axis=1))
    violation = -(slack + rates @ target) / rate_norm
    if violation.max() <= 0:
        return target
    scale = np.sqrt(target @ target)
    near = np.flatnonzero(violation > -2 * scale)  # u = 0 is allowed, so the answer is no further off than that
    system = np.vstack([rates[near].T / rate_norm[near], violation[near] / scale])
    fitted = system @ nnls(system, np.eye(len(system))[-1], maxiter=50 * len(near) + 50)[0]
    return target + scale * fitted[:-1] / (1 - fitted[-1])
