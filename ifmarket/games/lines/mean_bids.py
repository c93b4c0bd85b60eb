"""The comparison method of the paper's section 6.5, after Wen and David: each owner answers its rivals' mean bids."""

import numpy as np

from ifmarket.games.lines.equilibrium.response import best_response
from ifmarket.games.lines.estimation.history import History
from ifmarket.history.limits import State
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import Solver


def mean_bids(history: History) -> Array:
    """NaN for a unit whose bid was never seen."""
    bids = history.bids
    is_seen = (history.state == State.MARGINAL) & ~np.isnan(bids)
    return np.where(is_seen.any(axis=0), bids.sum(axis=0, where=is_seen) / np.maximum(is_seen.sum(axis=0), 1), np.nan)


def against_means(market: Market, costs: Array, means: Array, solver: Solver | None = None) -> Array:
    expected = np.where(np.isnan(means), np.clip(costs, market.alpha_min, market.alpha_max), means)
    bids = expected.copy()
    for owner in range(len(market.owners)):
        own = market.owner == owner
        bids[:, own] = best_response(market, owner, costs, expected, solver)[0][:, own]
    return bids
