"""Working limits, and where each unit stood between them, from metered output."""

from enum import IntEnum

import numpy as np

from ifmarket.estimation.regression import least_squares
from ifmarket.models.data import Array

EXACT = 1e-7
WIDEST_BAND = 0.02
WINDOW = 0.04
LEAST_SHARE = 0.08
LEAST_READINGS = 10
MOST_BEYOND = 0.15
OUTGROWN = 1.25


class State(IntEnum):
    MARGINAL = 0
    OFF = 1
    AT_MINIMUM = 2
    AT_MAXIMUM = 3
    UNAVAILABLE = 4
    UNREAD = 5


def sizes_of(dispatch: Array, p_max: Array) -> Array:
    """The scale of each unit's meter: its largest reading, or its capacity if it hardly ran."""
    largest = np.fmax.reduce(np.abs(dispatch), axis=0, initial=0)
    return np.where(np.isfinite(p_max) & (largest < 0.05 * p_max), p_max, largest)


def meter_error(dispatch: Array, lower: Array, upper: Array, size: Array) -> float:
    """How far readings stray, as a share of a unit's size. Those below zero or above capacity show it."""
    beyond = np.maximum(np.minimum(lower, 0) - dispatch, dispatch - upper) / np.maximum(size, 1e-300)
    beyond = beyond[beyond > EXACT]
    return float(np.clip(2 * np.quantile(beyond, 0.95), EXACT, WIDEST_BAND)) if len(beyond) else EXACT


def has_exact_meters(dispatch: Array) -> bool:
    """Whether a good share of the units that ran repeat their highest reading exactly, as noisy meters never do."""
    top = np.fmax.reduce(dispatch, initial=0)
    repeats = ((dispatch >= top * (1 - EXACT)).sum(axis=0) >= LEAST_READINGS)[top > 0]
    return bool(repeats.sum() >= max(2, len(repeats) / 4))


def states_of(dispatch: Array, lower: Array, upper: Array, band: Array) -> Array:
    """Each reading's `State`. Within `band` of a limit counts as at it."""
    state = np.zeros(dispatch.shape, np.int8)
    state[dispatch <= lower + band] = State.AT_MINIMUM
    state[dispatch >= upper - band] = State.AT_MAXIMUM
    state[(dispatch <= band) & (lower >= 0)] = State.OFF
    state[np.isnan(dispatch)] = State.UNREAD
    state[(upper == 0) & (lower == 0) & ~(dispatch > band)] = State.UNAVAILABLE
    return state


def infer_limits(
    state: Array, dispatch: Array, price: Array, drivers: Array, p_min: Array, p_max: Array, only_exact: bool
) -> tuple[Array, Array]:
    """The limits that the history shows, NaN where it shows none. Readings at them are marked in `state`.

    A limit shows as a pile of readings at one end of the unit's range. The pile stays put while the price moves by
    more than the unit's cost drivers explain. With `only_exact`, the readings in it must be equal.
    """
    low, high = np.full((2, dispatch.shape[1]), np.nan)
    total = np.nansum(dispatch, axis=1)
    for i, size in enumerate(sizes_of(dispatch, p_max)):
        if (is_over := dispatch[:, i] > p_max[i] + EXACT * size).sum() >= LEAST_READINGS:
            high[i] = np.median(dispatch[is_over, i])
        rows = np.flatnonzero((state[:, i] == State.MARGINAL) & ~np.isnan(price[:, i] + drivers[:, i].sum(axis=1)))
        rows = rows[np.argsort(dispatch[rows, i])]
        output, context = dispatch[rows, i], np.column_stack([price[rows, i], total[rows], drivers[rows, i]])
        bottom = _pile(output, context, size, only_exact)
        if bottom and not _overrules(bottom, output, p_min[i], dispatch[:, i], size):
            bottom = None
        is_reached = (dispatch[:, i] >= p_max[i] - EXACT * size).sum() >= LEAST_READINGS
        top = None if is_reached else _pile(-output[::-1], context[::-1], size, only_exact)
        if bottom and top and bottom[1] + top[1] > len(rows):  # one pile, seen from both ends
            is_low = bottom[0] < 0.5 * (p_max[i] if np.isfinite(p_max[i]) else size)
            bottom, top = (bottom, None) if is_low else (None, top)
        if bottom:
            low[i], state[rows[: bottom[1]], i] = bottom[0], State.AT_MINIMUM
        if top:
            high[i], state[rows[-top[1] :], i] = -top[0], State.AT_MAXIMUM
    return low, high


def _overrules(pile: tuple[float, int], output: Array, p_min: float, readings: Array, size: float) -> bool:
    """Whether a pile is a truer minimum than the p_min given, which may be rounded, out of date, or a filler 0."""
    level, count = pile
    if np.isnan(p_min):
        return True
    if level - p_min <= WIDEST_BAND * size:
        return (np.abs(readings - p_min) <= EXACT * size).sum() < LEAST_READINGS
    return count >= max(LEAST_READINGS, LEAST_SHARE * len(output)) and output[count - 1] - output[0] <= EXACT * size


def _pile(output: Array, context: Array, size: float, only_exact: bool) -> tuple[float, int] | None:
    """The level of a pile at the low end of these sorted readings, and how many lie at or below it.

    `context` has columns for price, total output and the cost drivers.
    """
    count = len(output)
    if count < 5:
        return None
    ties = int(np.searchsorted(output, output[0] + EXACT * size, "right"))
    moves = _unexplained(context[:ties]) if ties > context.shape[1] else context[:ties, 0]
    is_exact = np.ptp(moves) > 10 * EXACT * np.abs(context[:, 0]).max()
    exact = (float(output[0]), ties) if is_exact else None
    if only_exact or (exact and ties >= LEAST_SHARE * count):
        return exact

    # A few readings may lie beyond the pile: a unit that starts or stops passes through them.
    starts = np.arange(int(MOST_BEYOND * count) + 1)
    ends = np.searchsorted(output, output[starts] + WINDOW * size, "right")
    start = int(np.argmax(ends - starts))
    end = int(ends[start])
    further = np.searchsorted(output, output[start] + 4 * WINDOW * size, "right") - end
    if end - start >= max(LEAST_READINGS, LEAST_SHARE * count, further):  # three times as dense as what follows it
        pile, around = output[start:end], context[start:end]
        is_steady = np.var(pile - around @ least_squares(around, pile)) >= 0.3 * np.var(pile)
        if is_steady and _iqr(_unexplained(around)) > 0.3 * _iqr(_unexplained(context)):
            level = float(np.median(pile))
            edge = min(level + 3 * _iqr(pile) + EXACT * size, pile[-1])
            return level, int(np.searchsorted(output, edge, "right"))
    return exact


def _unexplained(context: Array) -> Array:
    """The price, less what the cost drivers explain of it."""
    return context[:, 0] - context[:, 2:] @ least_squares(context[:, 2:], context[:, 0])


def _iqr(values: Array) -> float:
    low, high = np.quantile(values, [0.25, 0.75])
    return float(high - low)
