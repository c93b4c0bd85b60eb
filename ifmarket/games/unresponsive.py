"""Units that run whatever the price, such as nuclear plant. The price says little of their cost, under any game."""

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.history.record import Record
from ifmarket.models.data import Array
from ifmarket.regression import least_squares

IGNORES_PRICE = "its output does not follow the price"


def ignores_price(record: Record, i: int, is_usable: Array) -> bool:
    """Whether a unit's output fails to rise and fall with the price, from one usable period to the next.

    Changes are compared, and not levels, because a unit that returns from an outage as prices rise follows nothing.
    """
    rows = np.flatnonzero(is_usable)
    if len(rows) < thresholds.LEAST_FOR_RESPONSE:
        return False
    price, drivers = np.diff(record.unit_price[rows, i]), np.diff(record.drivers.values[rows, i], axis=0)
    changes = pd.DataFrame(
        {"price": price - drivers @ least_squares(drivers, price), "mw": np.diff(record.dispatch[rows, i])}
    )
    return not changes.corr("spearman").to_numpy()[0, 1] >= thresholds.LEAST_PRICE_CORRELATION


def highest_cost(record: Record, i: int) -> float:
    """If the unit ran by choice, its cost was below nearly every price at which it did."""
    prices = record.unit_price[record.is_running[:, i], i]
    prices = prices[~np.isnan(prices)]
    return float(np.quantile(prices, thresholds.PASSED_OVER)) if len(prices) else np.nan
