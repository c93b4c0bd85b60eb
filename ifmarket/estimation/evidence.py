"""The cost that each past bid implies, and the reason for setting aside each bid that implies none."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifmarket.estimation import congestion
from ifmarket.estimation.history import History
from ifmarket.estimation.limits import State
from ifmarket.estimation.regression import Screened, screen, varying
from ifmarket.market.nash import check_slopes
from ifmarket.models.data import Array

LEAST_OBSERVATIONS = 10

BY_STATE = {
    "unavailable": State.UNAVAILABLE,
    "off": State.OFF,
    "at minimum": State.AT_MINIMUM,
    "at maximum": State.AT_MAXIMUM,
}


@dataclass(frozen=True)
class Evidence:
    """`implied` is bid less markup. It counts where `is_usable`, and `is_ordinary` leaves out its outliers too.

    `screened` holds a first, robust fit for each unit that has enough observations. `set_aside` counts the rest.
    """

    history: History
    markup: Array
    implied: Array
    is_usable: Array
    is_ordinary: Array
    screened: dict[int, Screened]
    set_aside: pd.DataFrame


def gather(history: History) -> Evidence:
    market, state, bids = history.market, history.state, history.bids
    check_slopes(market)
    markup = history.regimes.markup(history.dispatch)
    implied, is_usable = bids - markup, np.ones(state.shape, bool)
    counts: dict[str, Array] = {}

    def set_aside(reason: str, where: Array) -> None:
        counts[reason] = counts.get(reason, 0) + (is_usable & where).sum(axis=0)
        np.logical_and(is_usable, ~where, out=is_usable)

    def for_owner(where: Array) -> Array:
        return (where @ market.holdings > 0)[:, market.owner] if where.any() else where

    for reason, kind in BY_STATE.items():
        set_aside(reason, state == kind)
    is_unread = np.isnan(bids) | np.isnan(history.drivers.values).any(axis=2) | for_owner(state == State.UNREAD)
    set_aside(congestion.UNREAD, is_unread)
    for reason in sorted(set(history.faults) - {""}):
        set_aside(reason, (history.faults == reason)[:, None])
    set_aside("no marginal rival", np.isnan(markup))
    near = 1e-7 * (market.alpha_max - market.alpha_min)
    is_outside = (state == State.MARGINAL) & ((bids >= market.alpha_max - near) | (bids <= market.alpha_min + near))
    set_aside("the owner bid at the cap or floor", for_owner(is_outside))

    is_ordinary, screened, scale = is_usable.copy(), {}, history.typical_price
    is_kink, is_stray = np.zeros((2, *state.shape), bool)
    touches_limit = np.isin(state, [State.OFF, State.AT_MINIMUM, State.AT_MAXIMUM]).sum(axis=1) > 0
    for i in np.flatnonzero(is_usable.sum(axis=0) >= LEAST_OBSERVATIONS).tolist():
        rows = np.flatnonzero(is_usable[:, i])
        x, y = history.drivers.values[rows, i], implied[rows, i]
        x = x[:, varying(x)]
        distinct = np.flatnonzero(~pd.Index(bids[rows, i] + 1j * history.dispatch[rows, i]).duplicated())
        if len(distinct) < LEAST_OBSERVATIONS / 2:
            continue
        screened[i] = fit = screen(x, y, distinct, scale)
        is_ordinary[rows, i] = fit.is_ordinary
        # A rival that has only just reached its limit would respond one way, so the true markup is smaller than
        # H says. Prices do not show which rivals those are, but an outlier of that sign and size does.
        with np.errstate(divide="ignore", invalid="ignore"):
            shortfall = (x @ fit.theta - y) / markup[rows, i]
        is_kink[rows, i] = ~fit.is_ordinary & touches_limit[rows] & (shortfall > 0) & (shortfall <= 1 + 1e-6)
        is_stray[rows, i] = ~fit.is_ordinary & fit.is_exact
    set_aside(congestion.KINK, is_kink)
    set_aside("off a cost line that the others fit exactly", is_stray)
    table = pd.DataFrame({reason: count for reason, count in counts.items() if count.any()}, history.units.index)
    return Evidence(history, markup, implied, is_usable, is_ordinary, screened, table)
