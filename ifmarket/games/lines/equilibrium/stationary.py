"""The Nash model's conditions solved directly, by guessing the regime and correcting the guess."""

from collections.abc import Iterable

import numpy as np

from ifmarket.market.clearing import clear_market
from ifmarket.market.markup import PoolRegimes, regimes_at
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array

MOST_GUESSES = 12


def stationary_bids(market: Market, costs: Array) -> tuple[Array, Array]:
    """Bids with bid = cost + H (P - K) for every unit, and whether they were found in each period.

    They are not found where the equilibrium lies on a kink, or where an owner has no marginal rival.
    """
    bids = np.clip(costs, market.alpha_min, market.alpha_max)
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
        rows, part, outcome = rows[keep], part.take(keep), outcome.take(keep)
    return bids, is_reached


def _newton_step(market: Market, costs: Array, bids: Array, outcome: Outcome) -> tuple[Array, Array]:
    """The bids that meet the first-order conditions if the active set holds, and the present bids' error in them."""
    regimes = regimes_at(market, outcome)
    wanted = np.clip(costs + regimes.markup(outcome.dispatch), market.alpha_min, market.alpha_max)
    gap = np.nan_to_num(np.abs(wanted - bids), nan=np.inf).max(axis=1)
    if isinstance(regimes, PoolRegimes):
        target = costs + regimes.stationary_markup(costs, outcome.dispatch)
        alone = np.flatnonzero(np.isnan(wanted).any(axis=1))
        target[alone] = _up_to_a_rival(market.take(alone), bids[alone], outcome.take(alone), np.isnan(wanted[alone]))
    else:
        target = bids + regimes.pass_through(np.nan_to_num(wanted - bids))
    return np.clip(target, market.alpha_min, market.alpha_max), gap


def _up_to_a_rival(market: Market, bids: Array, outcome: Outcome, is_alone: Array) -> Array:
    """An owner with no marginal rival raises its bids until one comes in. If none can, it is pivotal."""
    is_waiting = ~is_alone & (outcome.dispatch < market.upper)
    rise = np.where(is_waiting, bids + market.beta * outcome.dispatch - outcome.unit_price, np.inf).min(axis=1)
    return np.where(is_alone, bids + rise[:, None] + 1e-6 * (1 + np.abs(bids)), bids)


def bids_after_cost_changes(
    market: Market, bids: Array, outcome: Outcome, cost_changes: Iterable[Array]
) -> list[Array]:
    """The equilibrium bids after each change in costs, to first order. A bid at a limit stays there."""
    regimes, is_free = regimes_at(market, outcome), (bids > market.alpha_min) & (bids < market.alpha_max)
    moves = (regimes.pass_through(change * is_free) * is_free for change in cost_changes)
    return [np.clip(bids + move, market.alpha_min, market.alpha_max) for move in moves]
