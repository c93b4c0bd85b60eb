"""Bringing the tables' times together: one zone, one end of the period, one length."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import counted, listing
from ifmarket.inputs import clocks
from ifmarket.inputs.consistency import HISTORY
from ifmarket.inputs.curves import lie_within
from ifmarket.inputs.fuel import is_daily
from ifmarket.inputs.measures import HOUR
from ifmarket.inputs.periods import looks_ending, step_of
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.tables import Table, Tables
from ifmarket.inputs.time_columns import END, START
from ifmarket.thresholds import LEAST_FOR_LENGTH, LONGEST_AVERAGED_MINUTES

BESIDE_HISTORY = ("availability", "contracts", "loads", "shadow_prices", "fuel", "line_limits")


def align(tables: Tables, settings: Settings) -> Settings:
    """Align the tables in place. The settings that come back say which end of a period the times now name."""
    order = [*HISTORY, *(key for key in tables if key not in HISTORY)]
    timed = {key: tables[key] for key in order if key in tables and tables[key].frame.index.dtype.kind == "M"}
    if "fuel" in timed and is_daily(timed["fuel"].frame.index):
        del timed["fuel"]  # it holds dates, not instants
    _to_one_zone(timed)
    if len({_times(table).tz is None for table in timed.values()}) > 1:
        return settings
    settings = _to_one_edge(timed, settings)
    return _to_one_length(timed, settings)


def _times(table: Table) -> pd.DatetimeIndex:
    assert isinstance(table.frame.index, pd.DatetimeIndex)
    return table.frame.index


def _to_one_zone(timed: Tables) -> None:
    """Use a zone that shows every table as it was written. Failing that, follow the first that is not in UTC."""
    aware = {key: table for key, table in timed.items() if _times(table).tz is not None}
    if len({str(_times(table).tz) for table in aware.values()}) < 2:
        return
    offsets = {key: clocks.offsets_of(_times(table)) for key, table in aware.items()}
    lead = next((key for key in aware if (offsets[key] != pd.Timedelta(0)).any()), next(iter(aware)))
    zone: Any = None
    for group in (list(aware), [key for key in aware if key in (lead, "forecast")]):
        instants: Any = pd.Index([], dtype="datetime64[us, UTC]").append(
            [_times(aware[k]).tz_convert("UTC") for k in group]
        )
        zone = zone or clocks.zone_with(instants, pd.TimedeltaIndex(np.concatenate([offsets[k] for k in group])))
    for table in aware.values():
        table.frame = table.frame.tz_convert(zone or _times(aware[lead]).tz)
    moved = [table.name for key, table in aware.items() if (clocks.offsets_of(_times(table)) != offsets[key]).any()]
    if moved:
        warn(
            f"{listing(moved)}: the UTC offsets differ from those of {aware[lead].name}, "
            "whose clock and days were used. For another, set timezone in scenario.toml."
        )


def _step(table: Table) -> pd.Timedelta:
    return table.length or min(step_of(table.frame.index) or HOUR, HOUR)


def _to_one_edge(timed: Tables, settings: Settings) -> Settings:
    """Make all tables label a period by the same end: either its start or its end."""
    stated = [table for table in timed.values() if table.edge]
    if not stated:
        return settings
    plain = [table for key, table in timed.items() if not table.edge and (key in HISTORY or key == "forecast")]
    ending = settings.period_ending
    if ending is None and not plain:
        ending = all(table.edge == END for table in stated)
    elif ending is None:
        start = _times(stated[0]).min() - _step(stated[0]) * int(stated[0].edge == END)
        first = _times(plain[0]).min()
        if first in (start, start + _step(plain[0])):
            ending = first != start
        else:
            ending = looks_ending(_times(plain[0])) or (stated[0].edge == END and first != first.normalize())
        if any(table.edge != END for table in stated) or not ending:
            warn(
                f"{listing(table.name for table in plain)}: times were taken as the {END if ending else START} of "
                f"each period, to match {stated[0].name}. If not, set period_ending = {str(not ending).lower()}."
            )
    for table in stated:
        if (table.edge == END) != ending:
            table.frame.index = (_times(table) + _step(table) * (1 if ending else -1)).as_unit("us")
    return replace(settings, period_ending=bool(ending))


def _to_one_length(timed: Tables, settings: Settings) -> Settings:
    """Average the finer tables of the history over the periods of the coarsest."""
    history = [key for key in timed if key in HISTORY]
    if {"curves", "market"} <= timed.keys() and lie_within(timed["curves"], timed["market"]):
        history.remove("curves")
    if len(history) < 2:
        return settings
    lengths = {key: table.length or step_of(table.frame.index) for key, table in timed.items()}
    steps = {key: length for key, length in lengths.items() if length}
    history = [key for key in history if key in steps]
    if len({steps[key] for key in history}) < 2:
        return settings
    coarsest, finest = max(history, key=lambda key: steps[key]), min(history, key=lambda key: steps[key])
    step, coarse, fine = steps[coarsest], _times(timed[coarsest]).unique(), _times(timed[finest])
    is_sure = (
        len(coarse) > LEAST_FOR_LENGTH
        or timed[coarsest].length
        or fine.nunique() > (len(coarse) - 1) * (step / steps[finest])
    )
    if not is_sure or step > pd.Timedelta(minutes=LONGEST_AVERAGED_MINUTES) or any(step % steps[k] for k in history):
        return settings

    if steps.get("curves", step) < step:
        return settings  # curves have no mean, so the two lengths are reported as a fault

    ending = settings.period_ending
    if ending is None:
        ending = looks_ending(coarse) and (looks_ending(fine) or coarse.max() > fine.max())
    for key in (*history, *BESIDE_HISTORY):
        if key not in steps or steps[key] >= step or step % steps[key]:
            continue
        table = timed[key]
        is_end = looks_ending(_times(table)) if settings.period_ending is None else ending
        starts = _times(table) - steps[key] * int(is_end)
        within = (starts - coarse[0]) % step
        periods = (starts - within + step * int(ending)).as_unit("us").rename("period")
        change = (
            f"{table.name}: periods of {steps[key].total_seconds() / 60:g} minutes were brought to the "
            f"{step.total_seconds() / 60:g} of {timed[coarsest].name}, "
            f"with times as each period's {END if is_end else START}."
        )
        if key == "offers":
            table.frame.index = periods
            table.keep(within == pd.Series(within).groupby(periods).transform("min").to_numpy())
            warn(f"{change} The first offers in each were used.")
        else:
            warn(f"{change} {_average(table, periods, step // steps[key])}")
    return replace(settings, period_ending=bool(ending))


def _average(table: Table, periods: pd.DatetimeIndex, count: int) -> str:
    """Average the table over longer periods, and return a sentence that says so.

    A period that lacks some of its `count` readings gets no mean. Fuel and carbon prices do get one, because they
    hardly move within a period.
    """
    groups = table.frame.groupby(periods)
    # Where a market has moved to shorter periods, the days before that have a single row for each long one.
    days = groups.size().groupby(pd.DatetimeIndex(groups.size().index).normalize())
    is_long = (days.transform("max") == 1) & (days.transform("size") > 1)
    is_partial = groups.count().lt(np.where(is_long, 1, count), axis=0) & groups.count().gt(0)
    is_partial.loc[:, [str(name).startswith(("fuel_price", "carbon_price")) for name in table.frame]] = False
    table.rows = pd.Series(table.rows).groupby(periods).first().to_numpy()
    table.frame = groups.mean().mask(is_partial)
    lost = is_partial.any(axis=1).sum()
    if not lost:
        return "Means were taken."
    return f"Means were taken. In {counted(lost, 'period')} a reading is missing, so the mean is left missing too."
