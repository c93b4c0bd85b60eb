"""Bringing the fitted market's price in line with its recent errors."""

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.forecast.huber import huber_line
from ifmarket.models.data import Array
from ifmarket.regression import weighted_quantile


def recalibrated(past: pd.DataFrame, ahead: pd.DataFrame) -> Array:
    """The fitted market's price, after a regression of its past errors on it. Recent periods count most.

    Its response to demand is kept. The rest, such as a jump at a guessed step, is kept as far as it came true.
    Both tables have the `fitted` price and the `demand`. The `past` has the real `price`, and its `time` in days.
    """
    past, price = past.dropna(subset=["fitted", "demand"]), ahead["fitted"].to_numpy()
    if len(past) < thresholds.LEAST_OBSERVATIONS:
        return price
    age, errors = past["time"].iloc[-1] - past["time"].to_numpy(), (past["price"] - past["fitted"]).to_numpy()
    weights = 0.5 ** (age / thresholds.SHAPE_HALF_LIFE_DAYS)
    on_demand = huber_line(past[["demand"]].to_numpy(), past["fitted"].to_numpy(), weights=weights)
    rest, rest_ahead = (t["fitted"].to_numpy() - on_demand.at(t[["demand"]].to_numpy()) for t in (past, ahead))
    slope = np.clip(huber_line(rest[:, None], errors, weights=weights).slopes[0], -1, 0)
    level = weighted_quantile(errors - slope * rest, 0.5 ** (age / thresholds.LEVEL_HALF_LIFE_DAYS), 0.5)
    return price + level + slope * np.nan_to_num(rest_ahead)
