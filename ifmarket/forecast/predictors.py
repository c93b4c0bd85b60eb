"""What is known of the periods ahead at gate closure: the operator's forecasts, and fuel prices."""

import numpy as np
import pandas as pd

from ifmarket.caveats import Urgent, warn
from ifmarket.errors import InputError, listing
from ifmarket.inputs.numbers import MOST_REPORTED, report
from ifmarket.inputs.periods import label
from ifmarket.inputs.predictors import predictors_in
from ifmarket.market.costs import drivers_of
from ifmarket.market.horizon import Horizon


def usable_predictors(horizon: Horizon) -> list[str]:
    """The columns ending in _forecast that both the history and these periods have."""
    scenario, table = horizon.scenario, horizon.table
    past, ahead = predictors_in(scenario.market), predictors_in(table)
    if unlearned := [name for name in ahead if name not in past]:
        warn(f"market.csv has no past values of {listing(unlearned)}, so the price is predicted without them.")
    if missing := [name for name in past if name not in ahead]:
        warn(
            Urgent(
                f"forecast.csv has no {listing(missing)} for {label(table.index[0])} to {label(table.index[-1])}. "
                "The price is predicted without them, and less closely than it could be."
            )
        )
    usable = [name for name in past if name in ahead]
    gaps = table[usable].isna().to_numpy()
    if gaps.any() and not horizon.is_past:
        places = [scenario.place("forecast", table.index[t], usable[k]) for t, k in np.argwhere(gaps)[:MOST_REPORTED]]
        advice = "the value is missing. Fill it in, or leave the whole column out."
        raise InputError(*report([f"{place}: {advice}" for place in places], int(gaps.sum())))
    return usable


def with_latest_fuel_prices(horizon: Horizon) -> Horizon:
    """A fuel price or another driver that the forecast leaves out altogether keeps its last value."""
    market = horizon.scenario.market
    drivers = set(drivers_of(horizon.scenario, market[:0]).columns.ravel())
    absent = market[[name for name in market if name in drivers and name not in horizon.table]].dropna(
        axis=1, how="all"
    )
    if absent.empty:
        return horizon
    latest: pd.Series = absent.ffill().iloc[-1]
    values = listing([f"{name} ({value:g})" for name, value in latest.items()])
    warn(f"The forecast gives no {values}, so the last value of the history was carried on.")
    return horizon.with_columns(**{str(name): value for name, value in latest.items()})
