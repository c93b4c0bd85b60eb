"""fit.csv: the latest periods of the history, cleared again, beside what was predicted for them a day ahead."""

import pandas as pd

from ifmarket import thresholds
from ifmarket.caveats import muted
from ifmarket.forecast.hindcast import Memory
from ifmarket.forecast.price import TESTED_PRICES, PriceForecast
from ifmarket.games.fitted import FittedMarket
from ifmarket.history.record import replayable


@muted()
def fit_table(fitted: FittedMarket, forecast: PriceForecast) -> pd.DataFrame:
    record, tested = fitted.record, forecast.test.dropna(subset="price_day_ahead")
    past = replayable(record)
    past = past.take(past.periods.isin(past.periods[-thresholds.REPLAYED_PERIODS :].union(tested.index)))
    modelled = Memory(fitted.predictions).recall(
        "replayed", past.periods, lambda: fitted.for_testing().predict(past).price
    )
    table = pd.DataFrame({"price": record.price}, record.market.periods)
    table = table[table.index.isin(past.periods) | table.index.isin(tested.index)]
    return table.assign(modelled=pd.Series(modelled, past.periods)).join(tested[TESTED_PRICES])
