"""The days of a history, which are what gets held out, resampled and predicted."""

import numpy as np

from ifmarket.models.data import Array


def spread_days(day: Array, most: int) -> Array:
    """Marks whole days, spread evenly over the history, that hold about `most` periods. A short history is all kept."""
    count = int(day.max()) + 1
    kept = max(int(count * most / len(day)), min(count, 4))
    return np.isin(day, np.linspace(0, count - 1, min(kept, count)).round())


def blocks_of(day: Array, least: int) -> Array:
    """A number for each period's day. With fewer than `least` days, the history is cut into that many runs instead."""
    number = np.unique(day, return_inverse=True)[1]
    return number if number.max(initial=0) + 1 >= least else np.arange(len(day)) * least // max(len(day), 1)
