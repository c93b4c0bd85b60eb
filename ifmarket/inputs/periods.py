"""Periods: labels or timestamps, their order, and the day that each belongs to."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.errors import InputError
from ifmarket.inputs.numbers import AmbiguityError
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.sources import RawTable, as_text

YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?!\d)"
YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(?![\d./-]),?(.*)$"
MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
NAMED_MONTH = rf"\d{{1,2}}[ -]{MONTH}[ -,]+\d{{2,4}}|{MONTH} \d{{1,2}},? \d{{4}}"
EXCEL_SERIAL = r"[3-5]\d{4}(?:[.,]\d+)?"
OFFSET = r"\d:\d\d(?::\d\d(?:\.\d+)?)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$"


def parse_periods(
    raw: RawTable, column: int, series: pd.Series | None, settings: Settings, hint: str | None
) -> tuple[pd.Index, str | None]:
    """Each row's period, and the date order if the table shows one. `series` tells a long table's rows apart."""
    codes, distinct = pd.factorize(raw.cells[column])
    order = None
    if isinstance(distinct, pd.DatetimeIndex):
        moments = distinct
    else:
        rows = raw.cells.index[np.unique(codes, return_index=True)[1]]
        text = pd.Series([as_text(cell) for cell in distinct], rows, dtype="str")
        if text.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
            return pd.Index(text.astype("int64").to_numpy()[codes], name="period"), None
        if text.str.fullmatch(EXCEL_SERIAL).all():
            raw.notes.append(f"{raw.name}: periods such as {text.iloc[0]} were read as Excel's day numbers.")
            days = pd.to_datetime(text.str.replace(",", ".").astype(float), unit="D", origin="1899-12-30")
            text = days.dt.round("min").dt.strftime("%Y-%m-%d %H:%M")
        dated = text.str.match(f"{YEAR_FIRST}|{NAMED_MONTH}") | text.str.match(YEAR_LAST)
        if dated.mean() < 0.5:
            return pd.Index(text.to_numpy()[codes], dtype="str", name="period"), None
        if not dated.all():
            row: Any = dated.idxmin()
            raise InputError(f'{raw.place(row, column)}: "{text[row]}" is not a date, unlike the other periods.')
        text, order = _year_first(raw, column, text, settings.date_order, hint)
        moments = _timestamps(raw, column, text)
    stamps = moments.as_unit("us")[codes].rename("period")
    if settings.timezone is None:
        return stamps, order
    if stamps.tz is not None:
        return stamps.tz_convert(settings.timezone), order
    return _localised(raw, column, stamps, series, settings.timezone), order


def _year_first(
    raw: RawTable, column: int, text: pd.Series, setting: str | None, hint: str | None
) -> tuple[pd.Series, str | None]:
    """Rewrite 31/01/2026 or 01/31/2026 as 2026-01-31."""
    if not text.str.match(YEAR_LAST).any():
        return text, None
    parts = text.str.extract(YEAR_LAST).dropna()
    first, second = parts[0].astype(int), parts[1].astype(int)
    shown = "day-first" if (first > 12).any() else "month-first" if (second > 12).any() else None
    order = setting or shown or hint
    if order is None and (first != second).any():
        row: Any = (first != second).idxmax()
        raise AmbiguityError(
            f'{raw.place(row, column)}: "{text[row]}" could be day-first or month-first. '
            'Set date_order = "day-first" or "month-first" in scenario.toml.'
        )
    day, month = (parts[0], parts[1]) if order == "day-first" else (parts[1], parts[0])
    year = parts[2].where(parts[2].str.len() == 4, "20" + parts[2])
    text = text.copy()
    text[parts.index] = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[3]
    return text, shown


def _timestamps(raw: RawTable, column: int, text: pd.Series) -> pd.DatetimeIndex:
    offsets = text.str.extract(OFFSET)[0]
    if offsets.notna().any() and offsets.isna().any():
        raise InputError(f"{raw.place(offsets.isna().idxmax(), column)}: this time has no UTC offset, but others do.")
    midnight = text.str.contains(r"[ T]24:00")
    text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    utc = bool(offsets.nunique() > 1)
    for layout in ("ISO8601", "mixed"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # pandas only warns of a zone name that it drops
                stamps = pd.to_datetime(text, format=layout, errors="coerce", utc=utc)
        except (ValueError, Warning):
            stamps = pd.Series(pd.NaT, text.index)
        if stamps.notna().all():
            return pd.DatetimeIndex(stamps + pd.to_timedelta(midnight.astype(int), unit="D"))
    row: Any = stamps.isna().idxmax()
    raise InputError(f'{raw.place(row, column)}: "{raw.cells.at[row, column]!s}" is not a valid date and time.')


def _localised(
    raw: RawTable, column: int, stamps: pd.DatetimeIndex, series: pd.Series | None, zone: str
) -> pd.DatetimeIndex:
    """Clock times in a zone. Of two rows with the same clock time, the first is summer time."""
    keys = pd.DataFrame({"stamp": stamps, "series": 0 if series is None else series.to_numpy()})
    local = stamps.tz_localize(zone, ambiguous=~keys.duplicated().to_numpy(), nonexistent="NaT")
    if local.hasnans:
        row = int(np.argmax(local.isna()))
        raise InputError(f"{raw.place(raw.cells.index[row], column)}: {stamps[row]} does not exist in {zone}.")
    return local


def in_order(periods: pd.Index) -> pd.Index:
    """Times and numbered labels (h1, h2, ... h10) sorted; other labels as they came."""
    if periods.dtype.kind in "iM":
        return periods.sort_values()
    if periods.str.fullmatch(r"-?[0-9]+(\.[0-9]+)?").all():
        return periods[np.argsort(periods.astype(float), kind="stable")]
    if periods.str.replace(r"[0-9]+", "#", regex=True).nunique() == 1:
        ordered = sorted(periods, key=lambda text: [int(n) for n in re.findall(r"[0-9]+", text)])
        return pd.Index(ordered, dtype=periods.dtype, name=periods.name)
    return periods


def step_of(periods: pd.Index) -> pd.Timedelta | None:
    """The usual length of a period, if the periods are times."""
    if not isinstance(periods, pd.DatetimeIndex) or periods.nunique() < 2:
        return None
    return pd.Timedelta(periods.unique().sort_values().to_series().diff().mode().iloc[0])


def shifted(periods: pd.Index, count: int) -> pd.Index:
    """Each period moved so many later. A label that is moved off the end of the table is missing."""
    if periods.dtype.kind == "i":
        return periods + count
    if isinstance(periods, pd.DatetimeIndex):
        return (periods + count * (step_of(periods) or pd.Timedelta(hours=1))).as_unit("us")
    ordered = in_order(periods.unique()).to_series()
    return pd.Index(ordered.shift(-count)[periods], name=periods.name)


def days_of(periods: pd.Index, period_ending: bool | None) -> pd.DatetimeIndex | None:
    """The calendar day of each period. Where times mark a period's end, midnight closes the day before."""
    if not isinstance(periods, pd.DatetimeIndex):
        return None
    clock, step = periods.tz_localize(None), step_of(periods)
    if period_ending is None:
        period_ending = step is not None and clock.min() - clock.min().normalize() == step
    return (clock - pd.Timedelta(seconds=int(period_ending))).normalize()


def labels(periods: pd.Index) -> pd.Index:
    """Periods as they are written in files and messages."""
    if not isinstance(periods, pd.DatetimeIndex):
        return periods.astype(str)
    layout = "%Y-%m-%d %H:%M" + ":%S" * bool(periods.second.to_numpy().any()) + "%z" * (periods.tz is not None)
    return periods.strftime(layout).str.replace(r"([+-]\d\d)(\d\d)$", r"\1:\2", regex=True)


def label(period: Any) -> str:
    return str(labels(pd.Index([period]))[0])
