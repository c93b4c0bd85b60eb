"""Putting series of different periods, such as hourly prices and quarter-hourly forecasts, into one table."""

from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import InputError, listing
from ifmarket.inputs.measures import HOUR
from ifmarket.inputs.periods import label, step_of


def length_of_periods(table: Any) -> pd.Timedelta | None:
    """The length of a table's periods, if it is a DataFrame by time."""
    step = step_of(table.index) if isinstance(table, pd.DataFrame) else None
    return None if step is None else min(step, HOUR)


def side_by_side(table: str, columns: list[pd.Series], length: pd.Timedelta | None) -> pd.DataFrame:
    """One table, in periods of this length, or else of the price's. Columns of one name are joined end to end."""
    if not columns:
        raise InputError(f"{table}: it has no column of numbers.")
    zones = [pd.DatetimeIndex(column.index).tz for column in columns]
    if len({zone is None for zone in zones}) > 1:
        raise InputError(f"{table}: only some of its tables have a time zone. Give each one, with tz_localize.")
    if len(set(map(str, zones))) > 1:
        zone = next((zone for zone in zones if str(zone) != "UTC"), None)
        columns = [column.tz_convert(zone) for column in columns]
        warn(f"{table}: its tables are in several time zones. The clock and days of {zone} were used.")
    names = dict.fromkeys(column.name for column in columns)
    joined = {name: _end_to_end(table, [column for column in columns if column.name == name]) for name in names}
    readings = {name: column.dropna() for name, column in joined.items()}
    lengths = {name: _lengths(column) for name, column in readings.items()}
    if length is None:
        leading = [lengths["price"]] if "price" in lengths else lengths.values()
        length = max((own.max() for own in leading if own.notna().any()), default=HOUR)

    minutes = f"{length.total_seconds() / 60:g} minutes"
    if shorter := [name for name, own in lengths.items() if (own < length).any()]:
        warn(f"{table}: {listing(shorter)} had shorter periods, and means were taken over {minutes}.")
    if longer := [name for name, own in lengths.items() if (own > length).any()]:
        warn(f"{table}: {listing(longer)} had longer periods, and each value was repeated every {minutes}.")
    frame = pd.concat(
        {name: _in_periods(readings[name], lengths[name].fillna(length), length) for name in names}, axis=1, sort=True
    )
    # A row that is empty in every column stays, as a period with missing readings.
    given = [_starts(pd.DatetimeIndex(column.index), length) for column in joined.values()]
    return frame.reindex(frame.index.append(given).unique().sort_values())


def _end_to_end(table: str, parts: list[pd.Series]) -> pd.Series:
    """Queries overlap at their ends, so a time may come twice, but not with two values."""
    values = pd.concat(parts).groupby(level=0)
    differs = values.nunique() > 1
    if differs.any():
        raise InputError(
            f"{table}, period {label(differs.idxmax())}, column {parts[0].name}: it has several values. "
            "Keep the rows of one area and one forecast."
        )
    return values.first()


def _lengths(readings: pd.Series) -> pd.Series:
    """How long each reading lasts, up to an hour. It goes by the day, since markets have moved to shorter periods."""
    times = pd.DatetimeIndex(readings.index)
    gaps = pd.Series(times, times).diff().shift(-1)
    usual = gaps.groupby(times.tz_localize(None).normalize()).transform("quantile", 0.5, interpolation="lower")
    return usual.mask(usual > HOUR, HOUR).ffill()


def _starts(times: pd.DatetimeIndex, length: pd.Timedelta) -> pd.DatetimeIndex:
    clock = times.tz_localize(None)
    return times - (clock - clock.floor(length))


def _in_periods(readings: pd.Series, lengths: pd.Series, length: pd.Timedelta) -> pd.Series:
    """Longer readings are repeated, and shorter ones averaged. A period that they do not fill is left missing."""
    share = lengths.to_numpy() / length.to_timedelta64()
    counts = np.maximum(share, 1).astype(int)
    place = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    times = pd.DatetimeIndex(readings.index).repeat(counts) + pd.to_timedelta(place * length.total_seconds(), unit="s")
    rows = pd.DataFrame({"value": readings.to_numpy().repeat(counts), "share": share.repeat(counts)})
    periods = rows.groupby(_starts(times, length))
    return periods["value"].mean().where(periods["share"].sum().round(6) >= 1)
