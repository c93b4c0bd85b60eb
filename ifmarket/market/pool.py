"""Clearing at a single price, in closed form and for all periods at once.

Where a range of prices is valid, the price is the lowest: that of the last MW served. Flat bids that tie at the
price share what is left in proportion to their size.
"""

import numpy as np

from ifmarket.models.data import Array

# Periods times bids that are cleared together: few enough to stay in the processor's cache through the bisection.
BLOCK = 40_000


def clear_pool(
    alpha: Array, beta: Array, lower: Array, upper: Array, demand: Array, demand_slope: float, cap: float = np.inf
) -> tuple[Array, Array]:
    """Price and dispatch. Demand that is left at the price `cap` is shed."""
    count = max(1, BLOCK // max(len(beta), 1))
    if len(demand) <= count:
        return _clear_block(alpha, beta, lower, upper, demand, demand_slope, cap)
    price, dispatch = np.empty(len(demand)), np.empty((len(demand), len(beta)))
    tables = [np.broadcast_to(table, dispatch.shape) for table in (alpha, lower, upper)]
    for start in range(0, len(demand), count):
        rows = slice(start, start + count)
        bids, least, most = (np.ascontiguousarray(table[rows]) for table in tables)
        price[rows], dispatch[rows] = _clear_block(bids, beta, least, most, demand[rows], demand_slope, cap)
    return price, dispatch


def _clear_block(
    alpha: Array, beta: Array, lower: Array, upper: Array, demand: Array, demand_slope: float, cap: float
) -> tuple[Array, Array]:
    if np.isinf(cap):
        return _served(alpha, beta, lower, upper, demand, demand_slope)
    wanted = np.divide(cap - alpha, beta, out=np.where(alpha <= cap, np.inf, -np.inf), where=beta > 0)
    most = np.clip(wanted, lower, upper).sum(axis=1) + demand_slope * cap
    price, dispatch = _served(alpha, beta, lower, upper, np.minimum(demand, most), demand_slope)
    return np.where(demand > most + 1e-12 * (1 + np.abs(demand)), cap, np.minimum(price, cap)), dispatch


def _served(
    alpha: Array, beta: Array, lower: Array, upper: Array, demand: Array, demand_slope: float
) -> tuple[Array, Array]:
    """Demand must lie within the limits, and a flat bid (beta = 0) must have finite limits."""
    flat = beta == 0
    inverse = np.divide(1, beta, out=np.zeros(len(beta)), where=~flat)
    enters, fills = alpha + beta * np.where(flat, 0, lower), alpha + beta * np.where(flat, 0, upper)
    movable, has_flat = upper > lower, flat.any()

    def supply(price: Array, takes_ties: bool) -> Array:
        gap = price[:, None] - alpha
        output = gap * inverse
        if has_flat:
            np.copyto(output, np.inf, where=flat & (gap >= 0 if takes_ties else gap > 0))
            np.copyto(output, -np.inf, where=flat & (gap < 0 if takes_ties else gap <= 0))
        return np.minimum(np.maximum(output, lower, out=output), upper, out=output)

    def excess(price: Array, takes_ties: bool) -> Array:
        return supply(price, takes_ties).sum(axis=1) + demand_slope * price - demand

    # Bisect for the first corner of the supply curve at which demand is met. The bids count as corners, so that
    # there is a finite one even without limits.
    corners = np.concatenate([np.where(np.isfinite(ends), ends, alpha) for ends in (enters, fills)], axis=1)
    corners.sort(axis=1)
    rows, last = np.arange(len(demand)), corners.shape[1] - 1
    low, high = np.zeros(len(demand), int), np.full(len(demand), last + 1)
    rounding = 1e-12 * (1 + np.abs(demand))
    for _ in range((last + 1).bit_length()):
        middle = np.minimum((low + high) // 2, last)
        is_met = excess(corners[rows, middle], True) >= -rounding
        low, high = np.where(is_met, low, middle + 1), np.where(is_met, middle, high)

    is_beyond = high > last
    corner = corners[rows, np.minimum(high, last)]
    at = corner[:, None]
    on_segment = np.where(is_beyond[:, None], fills > at, (enters < at) & (fills >= at)) & movable
    slope = on_segment @ inverse + demand_slope
    over = np.maximum(excess(corner, False), 0)
    if is_beyond.any():
        over = np.where(is_beyond, excess(corner, True), over)
    price = corner - np.divide(over, slope, out=np.zeros(len(demand)), where=slope > 0)

    # With every unit at its minimum there is no last MW, so the next one sets the price.
    is_idle = (high == 0) & (slope == 0) & movable.any(axis=1)
    price = np.where(is_idle, np.where(movable, enters, np.inf).min(axis=1), price)
    return price, share_ties(
        supply(price, False), flat & (alpha == price[:, None]), lower, upper, demand - demand_slope * price
    )


def share_ties(dispatch: Array, is_tied: Array, lower: Array, upper: Array, served: Array) -> Array:
    """Give the tied flat bids equal shares of their range."""
    if not is_tied.any():
        return dispatch
    base, headroom = np.where(is_tied, lower, dispatch), np.where(is_tied, upper - lower, 0)
    share = (served - base.sum(axis=1)) / np.maximum(headroom.sum(axis=1), 1e-300)
    return base + np.clip(share, 0, 1)[:, None] * headroom
