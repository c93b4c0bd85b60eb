"""The day that each period belongs to, and its time of day."""

import numpy as np
import pandas as pd

from ifmarket.inputs.periods import days_of
from ifmarket.models.data import Array

UNDATED_DAY = 24  # periods


def day_numbers(periods: pd.Index, period_ending: bool | None) -> Array:
    """Each period's day, counted from 0. Periods that are not times are cut into days of 24."""
    dates = days_of(periods, period_ending)
    return np.arange(len(periods)) // UNDATED_DAY if dates is None else pd.factorize(dates)[0]


def minutes_of_day(periods: pd.Index, positions: Array, periods_a_day: int) -> Array:
    """Each period's time of day. Without times, it goes by its position."""
    if isinstance(periods, pd.DatetimeIndex):
        return np.asarray(periods.hour * 60 + periods.minute)
    return positions % periods_a_day * 24 * 60 / periods_a_day


def same_time_of_day(periods: pd.Index, past: pd.Index) -> Array:
    """For each period, the position of the past one at its time of day. Without times, the past ones in turn."""
    if isinstance(periods, pd.DatetimeIndex) and isinstance(past, pd.DatetimeIndex):
        ahead, before = (np.asarray(times.hour * 60 + times.minute) for times in (periods, past))
        return np.array([np.abs(before - minute).argmin() for minute in ahead])
    return np.arange(len(periods)) % len(past)
