"""Kinks: periods in which a rival stood just at its limit, ready to respond to a move one way but not the other.

The true markup is then smaller than H says. Prices do not show it, but the implied cost strays by that sign and size.
"""

from dataclasses import dataclass

import numpy as np

from ifmarket import thresholds
from ifmarket.models.data import Array
from ifmarket.regression import least_squares, probes_of, trial_lines


@dataclass(frozen=True)
class Observations:
    """One unit's usable periods. `most_drop` is the most by which a kink could lower each implied cost `y`."""

    rows: Array
    x: Array
    y: Array
    most_drop: Array
    is_distinct: Array

    def take(self, where: Array) -> "Observations":
        return Observations(*(values[where] for values in vars(self).values()))

    def could_be_kinks(self, theta: Array) -> Array:
        """For a line, or for a row of them."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (theta @ self.x.T - self.y) / self.most_drop
        return (share > 0) & (share <= 1 + 1e-6)


def certain_kinks(seen: dict[int, Observations], noise: float, shape: tuple[int, ...], scale: float) -> Array:
    """Where bids have almost no noise, kinks can be found even if they are most of a unit's periods.

    The unit's cost is then the line that leaves nothing on the side where no kink can be. A kink holds for the whole
    market, so the units that are marginal most often go first, and show the others which periods are kinks.
    """
    is_kink = np.zeros(shape, bool)
    order = sorted(seen, key=lambda i: -len(seen[i].rows))
    if not any(unit.most_drop.any() for unit in seen.values()):
        return is_kink
    if (tolerance := _tolerance([seen[i] for i in order], noise, scale)) is None:
        return is_kink
    is_bent, is_spike, is_smooth = np.zeros((3, shape[0]), bool)
    lacking = []
    for i in order:
        unit = seen[i]
        theta = _edge(unit.take(unit.is_distinct & ~(is_bent | is_spike)[unit.rows]), tolerance)
        if theta is None:
            lacking.append(i)
            continue
        is_on = np.abs(unit.x @ theta - unit.y) <= tolerance
        if not _has_long_break(is_on):
            is_kink[unit.rows, i] = ~is_on & unit.could_be_kinks(theta)
            is_bent |= is_kink[:, i]
            is_spike[unit.rows[~is_on & ~is_kink[unit.rows, i]]] = True
            is_smooth[unit.rows[is_on]] = True
    for i in lacking:
        rows = seen[i].rows
        is_kink[rows, i] = (seen[i].most_drop != 0) & (is_bent | ~is_smooth)[rows] & is_bent.any()
    return is_kink


def _tolerance(units: list[Observations], noise: float, scale: float) -> float | None:
    """How far from its line an observation may lie in a market with almost no noise. None for any other market."""
    if noise <= thresholds.QUIET * scale:
        return max(10 * noise, 100 * thresholds.EXACT * scale)
    # Many kinks look like noise, so look for a line that holds far more observations than lie beside it.
    for unit in (unit.take(unit.is_distinct) for unit in units[:5]):
        if (theta := _edge(unit, thresholds.ROUNDED * scale)) is not None:
            distance = np.abs(unit.x @ theta - unit.y) / (thresholds.ROUNDED * scale)
            if (distance <= 1).sum() >= max(
                thresholds.LEAST_ON_LINE, thresholds.ON_LINE_SHARE * (distance <= 10).sum()
            ):
                return thresholds.ROUNDED * scale
    return None


def _edge(unit: Observations, tolerance: float) -> Array | None:
    """Of the lines that several observations fit, the one with the fewest that no kink explains."""
    count, terms = unit.x.shape
    if count < terms + thresholds.KINK_SPARE:
        return None
    probes, lines = unit.take(probes_of(count)), trial_lines(unit.x, unit.y)
    is_on = np.abs(lines @ probes.x.T - probes.y) <= tolerance
    hits, strays = is_on.sum(axis=1), (~is_on & ~probes.could_be_kinks(lines)).sum(axis=1)
    best = np.lexsort((-hits, strays, hits < terms + thresholds.KINK_SPARE))[0]
    if hits[best] < max(terms + thresholds.KINK_SPARE, 2 * strays[best]):
        return None
    return least_squares(probes.x[is_on[best]], probes.y[is_on[best]])


def _has_long_break(is_on: Array) -> bool:
    """Kinks come and go with demand. A long unbroken run of misses is more likely a change in cost."""
    gaps = np.diff(np.flatnonzero(np.pad(is_on, 1, constant_values=True)))
    return bool(gaps.max() > max(len(is_on) / 4, thresholds.LONG_BREAK / is_on.mean()))
