"""Fuel and carbon prices, which are quoted by the day, spread over the market's periods."""

from typing import Any

import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import counted, listing
from ifmarket.inputs.periods import days_of, label
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.tables import Table, Tables
from ifmarket.thresholds import FUEL_CARRY_DAYS


def is_daily(periods: pd.Index) -> bool:
    if not isinstance(periods, pd.DatetimeIndex):
        return False
    clock = periods.tz_localize(None)
    return bool((clock == clock.normalize()).all())


def spread_prices(tables: Tables, settings: Settings) -> None:
    """Take prices from `fuel.csv`, and spread a price that is given once a day over that day."""
    for table in (tables[key] for key in ("market", "forecast") if key in tables):
        days = days_of(table.frame.index, settings.period_ending)
        if "fuel" in tables:
            _take(tables["fuel"], table, days)
        if days is not None:
            _fill_days(table, days)


def _take(fuel: Table, table: Table, days: pd.DatetimeIndex | None) -> None:
    periods = table.frame.index
    if days is not None and is_daily(fuel.frame.index):
        quotes = fuel.frame.tz_localize(None)
        is_monthly = len(quotes) > 1 and pd.DatetimeIndex(quotes.index).is_month_start.all()
        if is_monthly:
            extra = quotes.reindex(days.to_period("M").to_timestamp())
            warn(f"{fuel.name} has one price a month, which was used for the whole month.")
        else:
            extra = _carried(quotes, days)
            is_open = table.frame.reindex(columns=quotes.columns).isna().to_numpy(bool)
            is_carried = (extra.notna() & quotes.reindex(days).isna()).to_numpy(bool) & is_open
            _warn_of_carried_prices(fuel.name, days[is_carried.any(axis=1)])
    else:
        extra = fuel.frame.reindex(periods)
    table.frame = table.frame.combine_first(extra.set_axis(periods)).reindex(periods)
    lacking = periods[table.frame[fuel.frame.columns].isna().any(axis=1)]
    if len(lacking):
        warn(
            f"{fuel.name} has no price for {counted(len(lacking), 'period')} of {table.name}, from {label(lacking[0])}."
        )


def _fill_days(table: Table, days: pd.DatetimeIndex) -> None:
    for column in table.frame.columns.difference(["price", "demand", "demand_sd"]):
        cells = table.frame[column]
        if not cells.hasnans:
            continue
        by_day: Any = cells.groupby(days)
        if by_day.count().max() == 1 and days.has_duplicates:
            cells = by_day.transform("first")
            warn(f"{table.name}: {column} is given once a day and was used for the whole day.")
        quotes = by_day.last()
        weekends = quotes[quotes.index.day_of_week >= 5]
        if len(weekends) and weekends.isna().all():
            carried = _carried(quotes.to_frame(), days).iloc[:, 0].to_numpy()
            filled = cells.mask(quotes.reindex(days).isna().to_numpy(), carried)
            _warn_of_carried_prices(f"{table.name}, column {column}", days[filled.notna() & cells.isna()])
            cells = filled
        table.frame = table.frame.assign(**{column: cells})


def _carried(quotes: pd.DataFrame, days: pd.DatetimeIndex) -> pd.DataFrame:
    """Each day's price, or else the latest of the few days before."""
    limit = pd.Timedelta(days=FUEL_CARRY_DAYS)
    distinct = days.unique().sort_values()
    columns = {
        name: cells.dropna().reindex(distinct, method="ffill", tolerance=limit) for name, cells in quotes.items()
    }
    return pd.DataFrame(columns, distinct).reindex(days)


def _warn_of_carried_prices(place: str, days: pd.DatetimeIndex) -> None:
    if not len(days):
        return
    dates = days.unique().strftime("%Y-%m-%d")
    warn(f"{place}: the last price was carried over {counted(len(dates), 'day')} with none ({listing(dates, 4)}).")
