"""The exact best response at a single price, by walking the whole residual demand curve.

Whatever it sells, an owner does so most cheaply with one markup on all its units: bid = cost + markup, held
within the bid limits. So it chooses a single number. As that rises, the price rises and the owner's output falls
along straight segments, on each of which profit is a parabola. The best point of the best segment is the answer.
"""

import numpy as np

from ifmarket.market.pool import clear_pool
from ifmarket.market.state import Market
from ifmarket.models.data import Array


def best_markup(market: Market, owner: int, costs: Array, bids: Array) -> tuple[Array, Array]:
    """The owner's most profitable markup in each period, and that profit."""
    own = market.owner == owner
    order = np.argsort(~own, kind="stable")  # the owner's units come first
    n = int(own.sum())
    # Periods run along the last axis, where numpy's reductions over units are fastest.
    beta = market.beta[order, None]
    cost, alpha = costs[:, own].T.copy(), bids[:, order].T.copy()
    lower, upper = market.lower[:, order].T.copy(), market.upper[:, order].T.copy()
    alpha[:n] = market.alpha_min
    price = clear_pool(alpha.T, beta[:, 0], lower.T, upper.T, market.demand, market.demand_slope, market.price_cap)[0]
    markup = market.alpha_min - cost.max(axis=0)
    # A unit is marginal while the price less its bid lies between `at_min` and `at_max`.
    margin, at_min, at_max = price - alpha, beta * lower, beta * upper
    contracts, rows = market.contracts[:, owner], np.arange(len(market))
    best, best_profit = markup.copy(), np.full(len(market), -np.inf)
    tiny = 1e-12 * max(
        abs(market.alpha_min), abs(market.alpha_max), np.abs(bids).max(initial=0), np.abs(cost).max(initial=0)
    )

    while len(rows):
        to_floor, to_cap = market.alpha_min - cost - markup, market.alpha_max - cost - markup
        is_free = (to_floor <= tiny) & (to_cap > tiny)
        # Units whose bids rise with the markup move down their curves. All others move up theirs.
        next_margin = margin + tiny
        next_margin[:n] -= 2 * tiny * is_free
        is_below, is_above = next_margin < at_min, next_margin >= at_max
        weight = ~(is_below | is_above) / beta
        total = weight.sum(axis=0) + market.demand_slope
        rate = (weight[:n] * is_free).sum(axis=0) / np.where(total > 0, total, 1)
        to_price_cap = market.price_cap - price
        rate[to_price_cap <= tiny] = 0  # shedding takes up whatever the owner gives up
        to_price_cap[to_price_cap <= tiny] = np.inf

        up = np.where(is_above, np.inf, np.where(is_below, at_min, at_max) - margin)
        up[:n][is_free] = np.inf
        down = np.where(is_free & ~is_below[:n], margin[:n] - np.where(is_above[:n], at_max[:n], at_min[:n]), np.inf)
        to_limit = np.where(to_floor > tiny, to_floor, np.where(is_free, to_cap, np.inf)).min(axis=0)
        with np.errstate(divide="ignore"):
            rising = np.minimum(up.min(axis=0), to_price_cap) / rate
            length = np.minimum(np.minimum(rising, down.min(axis=0) / np.abs(1 - rate)), to_limit)
        is_unfinished = np.isfinite(to_limit)
        length = np.where(is_unfinished, length, 0)

        output = np.clip(margin[:n] / beta[:n], lower[:n], upper[:n])
        change = weight[:n] * (rate - is_free)
        net = output.sum(axis=0) - contracts
        profit = price * net - ((cost + beta[:n] / 2 * output) * output).sum(axis=0)
        slope = rate * net + ((price - cost - beta[:n] * output) * change).sum(axis=0)
        curvature = ((2 * rate - beta[:n] * change) * change).sum(axis=0)
        is_concave = curvature < 0
        peak = np.clip(-slope / np.where(is_concave, curvature, -1), 0, length)
        peak = np.where(is_concave, peak, 0)  # a segment's end is the next one's start
        profit += (slope + curvature / 2 * peak) * peak
        # Near a peak, profits differ by less than rounding, so a point that is level with the best but still
        # climbing takes its place.
        rounding = 1e-13 * np.abs(profit) * (peak > 0)
        is_better = profit + rounding > best_profit[rows]
        best[rows[is_better]], best_profit[rows[is_better]] = (markup + peak)[is_better], profit[is_better]

        markup, price = markup + length, price + rate * length
        margin += rate * length
        margin[:n] -= is_free * length
        if is_unfinished.mean() < 0.75:
            state = rows, markup, price, contracts, cost, margin, at_min, at_max, lower, upper
            rows, markup, price, contracts, cost, margin, at_min, at_max, lower, upper = (
                a[..., is_unfinished] for a in state
            )
    return best, best_profit
