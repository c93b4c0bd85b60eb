"""Bounds on the cost of a unit that was seldom or never marginal."""

import numpy as np

from ifmarket import thresholds
from ifmarket.estimation.lines.evidence import Evidence
from ifmarket.history.limits import State
from ifmarket.models.data import Array


def cost_bounds(evidence: Evidence, i: int, means: Array) -> tuple[float, float]:
    """The least and the most that unit i's cost can be at the mean drivers. Either may be NaN.

    A unit that ran had cost + markup at or below the price, and one that could have run more had it at or above.
    Each bound takes the markup least favourable to it, and only periods whose drivers lie on its safe side.
    """
    history = evidence.history
    state, markup, market = history.state[:, i], evidence.markup[:, i], history.market
    drivers = history.drivers.values[:, i]
    gap = drivers - means[i]
    slack = 1e-9 * np.abs(means[i])
    is_sound = (history.faults == "") & ~evidence.is_spike
    price = history.unit_price[:, i] - market.beta[i] * np.maximum(history.dispatch[:, i], market.lower[:, i])

    # Without contracts a markup is never negative, even where it has no upper limit.
    least_markup = np.minimum(markup, 0) if market.contracts[:, market.owner[i]].any() else 0
    ran = np.isin(state, [State.MARGINAL, State.AT_MAXIMUM]) & (market.upper[:, i] > market.lower[:, i])
    highs = (price - least_markup)[ran & is_sound & (gap >= -slack).all(axis=1)]
    held_back = np.isin(state, [State.OFF, State.AT_MINIMUM]) & (market.upper[:, i] > market.lower[:, i])
    held_back |= evidence.is_kink[:, i]
    held_back &= evidence.is_price_witnessed
    lows = (price - np.maximum(markup, 0))[
        held_back & is_sound & (gap <= slack).all(axis=1) & (price < market.alpha_max)
    ]
    enough = min(thresholds.LEAST_OBSERVATIONS, max(len(state) // 4, 1))  # a test run or two says nothing about cost
    low, high = -_tightest(-lows, enough), _tightest(highs, enough)
    # Standing idle may have been an outage, but running cannot be explained away.
    return (np.nan if low > high else low), high


def _tightest(values: Array, enough: int) -> float:
    values = values[~np.isnan(values)]
    return float(np.quantile(values, thresholds.PASSED_OVER, method="higher")) if len(values) >= enough else np.nan
