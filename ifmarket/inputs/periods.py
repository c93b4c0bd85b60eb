"""Periods: their order, their length, and the day that each belongs to."""

import re
from typing import Any

import numpy as np
import pandas as pd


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
    if not isinstance(periods, pd.DatetimeIndex):
        return None
    instants = periods if periods.tz is None else periods.tz_convert(None)
    gaps = np.diff(np.sort(instants.dropna().to_numpy()))
    lengths, counts = np.unique(gaps[gaps > np.timedelta64(0, "s")], return_counts=True)
    return pd.Timedelta(lengths[counts.argmax()]) if len(lengths) else None


def shifted(periods: pd.Index, count: int) -> pd.Index:
    """Each period moved so many later. A label that is moved off the end of the table is missing."""
    if periods.dtype.kind == "i":
        return periods + count
    if isinstance(periods, pd.DatetimeIndex):
        return (periods + count * (step_of(periods) or pd.Timedelta(hours=1))).as_unit("us")
    ordered = in_order(periods.unique()).to_series()
    return pd.Index(ordered.shift(-count)[periods], name=periods.name)


def looks_ending(periods: pd.DatetimeIndex) -> bool:
    """Whether the first time is one period after midnight, as it is where times mark a period's end."""
    first, step = periods.tz_localize(None).min(), step_of(periods)
    return step is not None and first - first.normalize() == step


def days_of(periods: pd.Index, period_ending: bool | None) -> pd.DatetimeIndex | None:
    """The calendar day of each period. Where times mark a period's end, midnight closes the day before."""
    if not isinstance(periods, pd.DatetimeIndex):
        return None
    if period_ending is None:
        period_ending = looks_ending(periods)
    return (periods.tz_localize(None) - pd.Timedelta(seconds=int(period_ending))).normalize()


def labels(periods: pd.Index) -> pd.Index:
    """Periods as they are written in files and messages."""
    if not isinstance(periods, pd.DatetimeIndex):
        return periods.astype(str)
    layout = "%Y-%m-%d %H:%M"
    if periods.second.to_numpy().any():
        layout += ":%S"
    if periods.tz is not None:
        layout += "%z"
    return periods.strftime(layout).str.replace(r"([+-]\d\d)(\d\d)$", r"\1:\2", regex=True)


def label(period: Any) -> str:
    return str(labels(pd.Index([period]))[0])
