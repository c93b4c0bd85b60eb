"""Columns that end in _forecast: the operator's forecasts, from which the price is predicted."""

import pandas as pd

from ifmarket.caveats import warn
from ifmarket.inputs.tables import Tables

ENDING = "_forecast"
FOR_DEMAND = ("load_forecast", "demand_forecast")


def predictors_in(table: pd.DataFrame) -> list[str]:
    return [str(name) for name in table if str(name).endswith(ENDING) and table[name].notna().any()]


def read_as_demand(name: str) -> str:
    return f'The forecast\'s column "{name}" was read as demand, since the history has no such column.'


def settle_demand(tables: Tables) -> None:
    """A forecast of load that has no past values to learn from is taken as the demand, if the forecast has none.

    A scenario without a history keeps the column too, because a saved fit may bring its past values.
    """
    if "forecast" not in tables or "demand" in (forecast := tables["forecast"]).frame:
        return
    past = predictors_in(tables["market"].frame) if "market" in tables else []
    found = [name for name in FOR_DEMAND if name in forecast.frame and name not in past]
    if len(found) == 1:
        forecast.frame = forecast.frame.assign(demand=forecast.frame[found[0]])
        if "market" in tables:
            forecast.frame = forecast.frame.drop(columns=found)
        warn(read_as_demand(found[0]))
