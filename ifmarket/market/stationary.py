"""The Nash model's conditions solved directly, by guessing the regime and correcting the guess."""

import numpy as np

from ifmarket.market.clearing import clear_market
from ifmarket.market.markup import PoolRegimes, regimes_at
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array

MOST_GUESSES = 12


def stationary_bids(market: Market, costs: Array, start: Array | None = None) -> tuple[Array, Array]:
    """Bids with bid = cost + H (P - K) for every unit, and whether each period reached them.

    A period does not if its equilibrium lies on a kink, or if an owner has no marginal rival.
    """
    bids = np.clip(costs, market.alpha_min, market.alpha_max) if start is None else start.copy()
    is_reached, rows = np.zeros(len(market), bool), np.arange(len(market))
    part, outcome = market, None
    for guess in range(MOST_GUESSES):
        outcome = clear_market(part, bids[rows], near=outcome)
        target, gap = _newton_step(part, costs[rows], bids[rows], outcome)
        done = gap <= 1e-10 * (1 + np.abs(bids[rows]).max(axis=1))
        is_reached[rows[done]] = True
        # A regime that is still changing is flipping across a kink. Shorter steps close in on it.
        step = 1.0 if guess < MOST_GUESSES / 2 else 0.5 ** (guess - MOST_GUESSES / 2 + 1)
        bids[rows] += np.where(done, 0, step)[:, None] * (target - bids[rows])
        if done.all():
            break
        keep = np.flatnonzero(~done)
        solutions = [outcome.solutions[k] for k in keep] if outcome.solutions else ()
        rows, part = rows[keep], part.take(keep)
        outcome = Outcome(outcome.price[keep], outcome.dispatch[keep], outcome.unit_price[keep], solutions)
    return bids, is_reached


def _newton_step(market: Market, costs: Array, bids: Array, outcome: Outcome) -> tuple[Array, Array]:
    """The bids that meet the identity if the regime holds, and how far the present ones are from meeting it."""
    regimes = regimes_at(market, outcome)
    wanted = np.clip(costs + regimes.markup(outcome.dispatch), market.alpha_min, market.alpha_max)
    gap = np.nan_to_num(np.abs(wanted - bids), nan=np.inf).max(axis=1)
    if isinstance(regimes, PoolRegimes):
        target = costs + regimes.stationary_markup(costs, outcome.dispatch)
    else:
        target = bids + regimes.pass_through(np.nan_to_num(wanted - bids))
    return np.clip(target, market.alpha_min, market.alpha_max), gap
