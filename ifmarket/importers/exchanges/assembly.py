"""From the prices and curves of an exchange's files to a scenario, with what is missing or does not agree."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import InputError, counted, listing
from ifmarket.importers.exchanges.cells import Cells
from ifmarket.inputs.curves import ROUNDING_MW, by_period, clearing_price, clearing_prices, do_cross
from ifmarket.inputs.periods import label, labels
from ifmarket.inputs.scenario import Scenario

Parts = list[tuple[str, pd.DataFrame]]  # each file's name, and its rows by period
Suppliers = str | Path | pd.DataFrame | None
NO_SUPPLIERS = pd.DataFrame(columns=["supplier", "owner", "p_max", "theta1"])
HALF_A_CENT = 0.005


def periods_in_words(periods: pd.Index) -> str:
    return f"{counted(len(periods), 'period')} ({listing(labels(periods))})"


def joined(parts: Parts) -> pd.DataFrame | None:
    """The files' rows in order of period. A period may be in two files only if they agree on it."""
    kept: Parts = []
    for name, rows in parts:
        periods = rows.index.unique()
        for other, earlier in kept:
            if rows.empty or earlier.index[-1] < periods.min() or earlier.index[0] > periods.max():
                continue
            shared = periods[periods.isin(earlier.index)]
            for period in shared:
                if not rows.loc[[period]].equals(earlier.loc[[period]]):
                    raise InputError(f"{other} and {name} differ on period {label(period)}. Give only one of them.")
            if len(shared):
                warn(f"{name} repeats {periods_in_words(shared)} of {other}. Each was taken once.")
                rows = rows[~rows.index.isin(shared)]
        if len(rows):
            kept.append((name, rows.sort_index(kind="stable")))
    return pd.concat([rows for _, rows in kept]).sort_index(kind="stable") if kept else None


def once_each(cells: Cells, rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """One file's prices, with one row for a period. `column` numbers the periods."""
    is_repeat = rows.reset_index().duplicated().to_numpy()
    cells.refuse(rows.index.duplicated() & ~is_repeat, column, "is a period of an earlier row, with another price.")
    if is_repeat.any():
        warn(f"{cells.raw.name}: row {listing(cells.raw.cells.index[is_repeat])} repeats another, and was dropped.")
    return rows[~is_repeat]


def report_unread(exchange: str, unread: Sequence[str], has_data: bool, wanted: str) -> None:
    if not has_data:
        found = f" Not recognised: {listing(unread)}." if unread else ""
        raise InputError(f"The files hold none of {exchange}'s day-ahead prices or curves. Give {wanted}.{found}")
    if unread:
        warn(f"Not read, because they are not among {exchange}'s day-ahead prices and curves: {listing(unread, 20)}.")


def completed(prices: pd.Series | None, curves: pd.DataFrame | None) -> pd.Series:
    """The published prices, and for any other period the price at which its curves cross."""
    if curves is None:
        assert prices is not None
        warn("The files hold no curves for this market, so the scenario has prices alone.")
        return prices
    crossings = clearing_prices(curves)
    unpriced = crossings.index if prices is None else crossings.index.difference(prices.dropna().index)
    if len(unpriced):
        warn(f"No published price was given for {periods_in_words(unpriced)}. The price is where the curves cross.")
    return crossings if prices is None else prices.combine_first(crossings)


def compare_prices(prices: pd.Series, curves: pd.DataFrame, reasons: Mapping[Any, str], otherwise: str) -> None:
    """Name the periods whose curves do not clear at their price. `reasons` are those that the files show, by period."""
    gaps: dict[str, dict[Any, float]] = {}
    for period, price, supply, demand in by_period(curves):
        gap = abs(clearing_price(price, supply, demand) - prices[period])
        if gap > HALF_A_CENT:
            is_among = do_cross(supply, demand) and _clears_at(prices[period], price, supply, demand)
            why = "The curves meet over a range of prices, which holds that one." if is_among else otherwise
            gaps.setdefault(reasons.get(period, why), {})[period] = gap
    for why, found in gaps.items():
        warn(
            f"The curves clear up to {max(found.values()):,.2f} away from the market's price in "
            f"{periods_in_words(pd.Index(list(found)))}. {why}"
        )


def _clears_at(level: float, price: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> bool:
    """Whether all that is offered below this price can be sold, and all that is bid above it bought."""
    must_sell, may_sell = supply[price < level].max(initial=0), supply[price <= level].max(initial=0)
    must_buy, may_buy = demand[price > level].max(initial=0), demand[price >= level].max(initial=0)
    return bool(max(must_sell, must_buy) <= min(may_sell, may_buy) + ROUNDING_MW)


def warn_of_gaps(periods: pd.Index, minutes: int) -> None:
    """Name what is missing from the whole days between the first and the last."""
    first, last = periods[0].normalize(), periods[-1].normalize() + pd.DateOffset(days=1)
    missing = pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")
    missing = missing[~missing.isin(periods)]
    if len(missing):
        warn(f"The files have nothing for {periods_in_words(missing)}.")


def scenario_of(
    name: str, prices: pd.Series, curves: pd.DataFrame | None, suppliers: Suppliers, settings: dict[str, Any]
) -> Scenario:
    if isinstance(suppliers, str | Path):
        suppliers = Path(suppliers)
        if not suppliers.is_file():
            raise InputError(f"There is no file {suppliers}.")
        if suppliers.suffix.lower().startswith(".xls"):
            raise InputError(f"{suppliers.name}: save your units as CSV or Parquet.")
    return Scenario(
        NO_SUPPLIERS if suppliers is None else suppliers,
        market=prices.rename_axis("period").to_frame("price"),
        curves=curves,
        # The times are starts, even if the first day's first period is missing.
        settings=settings | {"period_ending": False},
        name=name,
    )
