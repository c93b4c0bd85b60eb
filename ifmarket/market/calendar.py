"""The day that each period belongs to."""

import numpy as np
import pandas as pd

from ifmarket.inputs.periods import days_of
from ifmarket.models.data import Array

UNDATED_DAY = 24  # periods


def day_numbers(periods: pd.Index, period_ending: bool | None) -> Array:
    """Each period's day, counted from 0. Periods that are not times are cut into days of 24."""
    dates = days_of(periods, period_ending)
    return np.arange(len(periods)) // UNDATED_DAY if dates is None else pd.factorize(dates)[0]
