"""An auction's aggregated curves: their order, their faults, and the price at which they cross."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import counted, listing
from ifmarket.inputs.periods import labels
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.tables import Table, Tables

COLUMNS = ["price", "supply", "demand"]
ROUNDING_MW = 1e-6  # what summing many bids may leave over


def clearing_price(price: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> float:
    """The lowest price at which the supply covers all that is bid above that price. Prices must rise.

    Bids at the price itself may be filled in part. A shortage gives the last price, and a surplus the first.
    """
    bid_above = np.append(demand[1:], -np.inf)
    return float(price[np.argmax(supply >= bid_above - ROUNDING_MW)])


def do_cross(supply: np.ndarray, demand: np.ndarray) -> bool:
    """Whether one period's curves meet: demand is no less at the first price, no more at the last, and MW trade."""
    meet = supply[0] <= demand[0] + ROUNDING_MW and supply[-1] >= demand[-1] - ROUNDING_MW
    return bool(meet and np.minimum(supply, demand).max() > 0)


def by_period(curves: pd.DataFrame) -> Iterator[tuple[Any, np.ndarray, np.ndarray, np.ndarray]]:
    """Each period, with its prices, supply and demand. The table must be in order, as a scenario's is."""
    starts = np.flatnonzero(_is_first(curves.index))
    columns = (np.split(curves[name].to_numpy(), starts[1:]) for name in COLUMNS)
    return zip(curves.index[starts], *columns, strict=False)


def clearing_prices(curves: pd.DataFrame) -> pd.Series:
    """The clearing price of each period."""
    prices = [clearing_price(*curve) for _, *curve in by_period(curves)]
    return pd.Series(prices, curves.index.unique(), float, "price")


def _is_first(periods: pd.Index) -> np.ndarray:
    return np.diff(pd.factorize(periods)[0], prepend=-1) != 0


def as_listed(price: np.ndarray, times: pd.Series) -> np.ndarray:
    """A number for each curve as it is listed, which tells apart the two curves of an hour that the clocks repeat."""
    change = np.diff(price)
    turns_back = change < 0 if np.sum(change > 0) >= np.sum(change < 0) else change > 0
    return np.append(0, np.cumsum(turns_back | (np.diff(pd.factorize(times)[0]) != 0)))


def put_in_order(tables: Tables) -> None:
    """Sort each period's rows by price, and drop those that repeat the one before."""
    if "curves" not in tables:
        return
    table = tables["curves"]
    table.frame = table.frame[COLUMNS]
    is_first, price = _is_first(table.frame.index), table.frame["price"].to_numpy()
    if (np.diff(price) < 0)[~is_first[1:]].any():
        order = np.lexsort((price, is_first.cumsum()))
        table.frame, table.rows = table.frame.iloc[order], table.rows[order]
    is_repeat = ~is_first
    for name in COLUMNS:
        is_repeat &= _rise(table, name) == 0
    table.drop(is_repeat, "each repeats an earlier row exactly.")


def _rise(table: Table, column: str) -> np.ndarray:
    return np.diff(table.frame[column].to_numpy(), prepend=np.nan)


def check_curves(tables: Tables, settings: Settings) -> list[str]:
    """Curves must run the right way, with one row for a price. Those that do not cross are named."""
    if "curves" not in tables:
        return []
    table = tables["curves"]
    follows = ~_is_first(table.frame.index)
    is_twice = follows & (_rise(table, "price") == 0)
    if is_twice.any():
        advice = "Keep one row, with the larger supply and the larger demand."
        return table.faults(is_twice, "price", f"{{}} is given twice, with different MW. {advice}")
    problems = table.faults(
        follows & (_rise(table, "supply") < -ROUNDING_MW),
        "supply",
        "supply falls to {} as the price rises. It must be all the MW offered at or below the price.",
    )
    problems += table.faults(
        follows & (_rise(table, "demand") > ROUNDING_MW),
        "demand",
        "demand rises to {} with the price. It must be all the MW bid at or above the price.",
    )
    return problems or _check_crossing(table)


def _check_crossing(table: Table) -> list[str]:
    periods = table.frame.index.unique()
    apart = periods[[not do_cross(supply, demand) for _, _, supply, demand in by_period(table.frame)]]
    if len(apart) == len(periods):
        return [f"{table.name}: supply and demand do not cross in any period: {listing(labels(apart))}."]
    if len(apart):
        where = f"{counted(len(apart), 'period')}: {listing(labels(apart), 10)}"
        warn(f"{table.name}: supply and demand do not cross in {where}.")
    return []


def lie_within(curves: Table, market: Table) -> bool:
    """Whether each curve is of a period of the market. Curves that are further apart then have gaps, not a length."""
    return bool(curves.frame.index.unique().isin(market.frame.index).all())


def warn_of_missing_curves(tables: Tables) -> None:
    if "curves" not in tables or "price" not in tables["market"].frame:
        return
    priced = tables["market"].frame["price"].dropna().index
    missing = priced[~priced.isin(tables["curves"].frame.index.unique())]
    if len(missing):
        where = f"{counted(len(missing), 'period')} with a price: {listing(labels(missing))}"
        warn(f"{tables['curves'].name}: there are no curves for {where}.")
