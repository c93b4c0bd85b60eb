"""Supply curves of one period, as corners to draw."""

import numpy as np

from ifmarket.market.offers import Offers
from ifmarket.models.data import Array

MOST_CORNERS = 240


def supply_curve(pieces: Offers, t: int, units: Array, most_mw: float) -> tuple[Array, Array]:
    """The total MW of the marked units, and the price of each. It starts at the MW that must run."""
    among = units[pieces.unit] & ~np.isnan(pieces.alpha[t])
    alpha, beta = pieces.alpha[t, among], pieces.beta[among]
    lower, upper = (np.clip(limit[t, among], -most_mw, most_mw) for limit in (pieces.lower, pieces.upper))
    lower = np.where(beta > 0, np.clip(lower, 0, upper), lower)  # a line without limits is drawn from zero
    prices = np.unique(np.append(alpha + beta * lower, alpha + beta * upper)[np.tile(upper > lower, 2)])
    if len(prices) > MOST_CORNERS / 2:
        prices = prices[np.linspace(0, len(prices) - 1, MOST_CORNERS // 2).astype(int)]
    gain = prices[:, None] - alpha
    on_lines = np.divide(gain, beta, out=np.zeros(gain.shape), where=beta > 0)
    totals = [
        np.clip(np.where(beta > 0, on_lines, np.where(is_taken, upper, lower)), lower, upper).sum(axis=1)
        for is_taken in (gain > 0, gain >= 0)
    ]
    return np.column_stack(totals).ravel(), prices.repeat(2)


def staircase(sizes: Array, start: float = 0.0) -> Array:
    """Where each step begins and ends."""
    return np.append(start, start + np.cumsum(sizes)).repeat(2)[1:-1]
