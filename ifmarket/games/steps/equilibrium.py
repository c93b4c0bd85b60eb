"""The steps game forwards: its equilibrium is the market cleared with each owner's impact."""

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.games.stage import Stage
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market, Outcome
from ifmarket.market.step_offers import MOST_STEPS, table_of_steps
from ifmarket.models.data import Array


def warn_of_rights(market: Market) -> None:
    if market.rights is not None:
        warn(
            "Under the steps game an owner expects its output to move all prices alike, so its rights add to its "
            'profit, but change neither its offers nor the costs read from them. Under game = "lines" they do.'
        )


def regrets_of(stage: Stage, outcome: Outcome) -> Array:
    """By owner, the profit left on the table under its conjecture. It is zero at the equilibrium."""
    bids, taken = stage.bids.within(stage.market), stage.bids.spread(outcome.dispatch)
    gap = bids.alpha + bids.beta * taken + (stage.markups(outcome) - outcome.unit_value)[:, bids.unit]
    movable = np.where(gap > 0, taken - bids.lower, bids.upper - taken)
    mw = np.minimum(movable, np.divide(np.abs(gap), bids.beta, out=np.full(gap.shape, np.inf), where=bids.beta > 0))
    lost = (np.abs(gap) - bids.beta / 2 * mw) * mw
    return bids.totals(np.maximum(lost, 0)) @ stage.market.holdings


def offered_steps(stage: Stage, outcome: Outcome) -> Offers:
    """Steps with their markups, which clear at the equilibrium without any impact.

    Each step is cut at the expected output, and carries the markup that its owner has once that step is full.
    """
    bids, market = stage.bids, stage.market
    taken = bids.spread(outcome.dispatch)
    unit, alpha = bids.unit.repeat(2), bids.alpha.repeat(2, axis=1)
    size = np.stack([taken, np.maximum(bids.upper - taken, 0)], axis=2).reshape(alpha.shape)
    lower = np.stack([bids.lower, 0 * taken], axis=2).reshape(alpha.shape)
    for o in np.flatnonzero(market.impacts):
        own = np.flatnonzero(market.owner[unit] == o)
        is_left = np.broadcast_to(own % 2, (len(market), len(own)))
        order = np.lexsort((alpha[:, own] - outcome.unit_value[:, unit[own]], is_left))
        origins = np.minimum(lower[:, own], 0)
        sold = np.cumsum(np.take_along_axis(size[:, own] - origins, order, axis=1), axis=1)
        sold += origins.sum(axis=1, keepdims=True)
        net = np.take_along_axis(sold, np.argsort(order, axis=1), axis=1) - market.contracts[:, [o]]
        alpha[:, own] += market.impacts[o] * net
    alpha = np.clip(alpha, market.alpha_min, market.alpha_max)
    return Offers(unit, alpha, np.zeros(len(unit)), np.minimum(lower, size), size)


def offers_table(market: Market, offers: Offers, dispatch: Array, units: list[str]) -> pd.DataFrame:
    """These units' offers, in at most ten rising steps."""
    rows, sizes = [], offers.sizes
    for t in range(len(market)):
        for i in map(list(market.units).index, units):
            if market.upper[t, i] <= market.origins[t, i]:
                continue
            own = (offers.unit == i) & (sizes[t] > 1e-9)
            steps = _merged(offers.alpha[t, own], sizes[t, own], dispatch[t, i] - market.origins[t, i])
            rows += [(t, market.units[i], price, mw) for price, mw in zip(*steps, strict=True)]
    return table_of_steps(market.periods, rows)


def _merged(prices: Array, sizes: Array, output: float) -> tuple[Array, Array]:
    """Join steps of one price, then the closest ones, but never those on either side of the expected output."""
    while len(prices) > 1:
        rise = np.diff(prices)
        is_at_output = np.isclose(np.cumsum(sizes)[:-1], output)
        k = int(np.argmin(np.where(is_at_output & (rise > 1e-9), np.inf, rise)))
        if rise[k] > 1e-9 and len(prices) <= MOST_STEPS:
            break
        sizes = np.concatenate([sizes[:k], [sizes[k] + sizes[k + 1]], sizes[k + 2 :]])
        prices = np.delete(prices, k)
    return prices, sizes


def best_response_gains(stage: Stage, offers: Offers, outcome: Outcome) -> Array:
    """By owner, what it could gain at a single price by setting it at one of its rivals' offers, if it knew them."""
    market, own_steps = stage.market, stage.bids
    gains, sizes = np.zeros((len(market), len(market.owners))), offers.sizes
    for t in range(len(market)):
        prices = np.append(np.unique(offers.alpha[t, sizes[t] > 0]), market.alpha_max)
        prices = prices[np.isfinite(prices)]
        for o in range(len(market.owners)):
            rivals, own = market.owner[offers.unit] != o, market.owner[own_steps.unit] == o
            offered, sold = _merit_order(offers, t, rivals)
            levels, output = _merit_order(own_steps, t, own)
            spent = np.append(0, np.cumsum(levels * np.diff(output)))
            demand = market.demand[t] - market.demand_slope * prices
            least, most = (demand - sold[np.searchsorted(offered, prices, side)] for side in ("right", "left"))
            wanted = np.clip(output[np.searchsorted(levels, prices)], least, most)
            mw = np.append(wanted, outcome.dispatch[t] @ market.holdings[:, o])
            profit = np.append(prices, outcome.price[t]) * (mw - market.contracts[t, o]) - np.interp(mw, output, spent)
            is_possible = (mw >= output[0]) & (mw <= output[-1])
            gains[t, o] = profit.max(where=is_possible, initial=profit[-1]) - profit[-1]
    return gains


def _merit_order(pieces: Offers, t: int, among: Array) -> tuple[Array, Array]:
    """Rising prices, and the total MW before and after each."""
    order = np.flatnonzero(among)[np.argsort(pieces.alpha[t, among], kind="stable")]
    free = pieces.upper[t, order] - pieces.lower[t, order]
    return pieces.alpha[t, order], pieces.lower[t, order].sum() + np.append(0, np.cumsum(free))
