"""Testing a fitted market on the latest days of its own history."""

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.caveats import muted
from ifmarket.context import Context
from ifmarket.errors import InputError
from ifmarket.forecast.past_days import Day, days_to_test
from ifmarket.games.choice import fit_to_predict
from ifmarket.games.fitted import FittedMarket
from ifmarket.history.days import blocks_of
from ifmarket.history.record import replayable

# The test only measures errors, and takes hundreds of solves, so it is not sent to a named solver.
FAST = Context(takes_fast_paths=True)


@muted()
def ensure_tested(fitted: FittedMarket, context: Context) -> pd.DataFrame:
    """The last periods' `price`, its replay as `modelled`, and `price_day_ahead` from the days before each.

    The fit keeps the table, so that it is made once.
    """
    if fitted.test is None:
        record = fitted.record
        ahead, past = _out_of_sample(fitted, context), replayable(record)
        past = past.take(past.periods.isin(past.periods[-thresholds.REPLAYED_PERIODS :].union(ahead.index)))
        columns = {
            "price": record.price[record.rows_of(past)],
            "modelled": fitted.for_testing().predict(past).price,
            "price_day_ahead": ahead.reindex(past.periods),
        }
        fitted.test = pd.DataFrame(columns, past.periods)
    return fitted.test


def _out_of_sample(fitted: FittedMarket, context: Context) -> pd.Series:
    """Costs and conduct are learned once, before the first tested day. A day that `run` would refuse is left out."""
    record, options = fitted.record, {**fitted.options, "method": "auto"}
    prices, earlier = np.full(len(record.price), np.nan), None
    days = days_to_test(record, blocks_of(record.day, 3))[-thresholds.TESTED_DAYS :]
    for done, rows in enumerate(days, 1):
        day = Day.of(record, rows)
        try:
            if earlier is None:
                earlier = fit_to_predict(day.scenario, options, FAST).for_testing()
            else:
                earlier = earlier.reading(day.scenario)
            prices[rows] = day.predicted(earlier, FAST, knows_who_ran=False)[1].price
        except InputError:
            continue
        finally:
            context.report("Testing on recent days", done, len(days))
    return pd.Series(prices, record.market.periods).dropna()
