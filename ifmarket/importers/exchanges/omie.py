"""The day-ahead market of Spain and Portugal: OMIE's prices, and curves made from its offered and matched bids."""

from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import collecting, warn
from ifmarket.errors import InputError, check_choice
from ifmarket.importers.exchanges import assembly
from ifmarket.importers.exchanges.assembly import Parts, Suppliers, joined, periods_in_words
from ifmarket.importers.exchanges.files import Files, downloads
from ifmarket.importers.exchanges.omie_files import ZONE, holds_bids, holds_prices, read_bids, read_prices
from ifmarket.inputs.curves import COLUMNS
from ifmarket.inputs.scenario import Scenario

AREAS = {"ES": "Spain", "PT": "Portugal"}
CURVES = {
    "extended": "the matched bids, extended beyond the price by the bids that were not matched",
    "offered": "all offered bids, with those that complex conditions withdrew, and without trade with France",
    "matched": "the matched bids alone, so they end at the price",
}
# The first day of each floor and cap, in EUR/MWh.
LIMITS = (("2022-05-10", -500.0, 4000.0), ("2021-07-07", -500.0, 3000.0), ("1998-01-01", 0.0, 180.3))
# Why curves may not clear at the published price
WITHDRAWN = "Offered curves hold the offers that complex conditions and block bids withdrew, and no trade with France."
SPLIT = "The market split, and the files have only the curves of all Iberia."
BLOCKS = "Block bids and complex conditions can be matched beyond the price."


def import_omie(
    files: Files, *, area: str | None = None, curves: str = "extended", suppliers: Suppliers = None
) -> Scenario:
    """Give OMIE's curva_pbc and marginalpdbc files, or their folder. `area` is ES, the default, or PT.

    `curves` is `offered`, `matched`, or `extended`: the matched curves, continued beyond the price by the offered.
    `suppliers` is a table of your own units, or its file.
    """
    check_choice("curves", curves, CURVES)
    code = next((code for code, name in AREAS.items() if name == (area or "Spain").capitalize()), area or "").upper()
    check_choice("area", code, AREAS)
    with collecting() as warnings:
        bids, published = _read(files, code)
        minutes, bids, published = _in_one_length(bids, published)
        prices, table = None if published is None else published[code], None
        if bids is not None:
            prices = _with_matched_prices(prices, bids)
            table = _curves(bids, prices, curves)
        prices = assembly.completed(prices, table)
        if bids is not None and table is not None:
            assembly.compare_prices(prices, table, _reasons(bids, published, curves), BLOCKS)
        assembly.warn_of_gaps(prices.index, minutes)
        if area is None:
            warn("Where the market split, the price and curves are Spain's. For Portugal's, give --area PT.")
        settings = _settings(prices, table)
    scenario = assembly.scenario_of(f"OMIE {AREAS[code]}", prices, table, suppliers, settings)
    scenario.warnings += dict.fromkeys(warnings)
    scenario.origin = {"command": "import omie", "settings": {"area": code, "curves": curves}}
    return scenario


def _read(files: Files, area: str) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    bids: Parts = []
    prices: Parts = []
    unread = []
    for file in downloads(files, "latin-1"):
        head = file.head()
        if holds_prices(head):
            prices.append((file.name, read_prices(file)))
        elif holds_bids(head):
            bids.append((file.name, read_bids(file, area)))
        else:
            unread.append(file.name)
    has_data = any(len(rows) for _, rows in bids + prices)
    assembly.report_unread("OMIE", unread, has_data, f"curva_pbc or marginalpdbc with rows for {AREAS[area]}")
    return joined(bids), joined(prices)


def _in_one_length(*tables: pd.DataFrame | None) -> tuple[Any, ...]:
    """The shortest period's minutes, and the tables in periods of that length."""
    lengths = {int(length) for table in tables if table is not None for length in table["minutes"].unique()}
    if len(lengths) == 1:
        return lengths.pop(), *tables
    warn("The files have both hours and quarter-hours. Each hour's price and curves were given to its four quarters.")
    return 15, *(None if table is None else _in_quarters(table) for table in tables)


def _in_quarters(table: pd.DataFrame) -> pd.DataFrame:
    hours = table[table["minutes"] == 60]
    later = [hours.set_axis(hours.index + pd.Timedelta(minutes=minutes)) for minutes in (15, 30, 45)]
    return pd.concat([table, *later]).sort_index(kind="stable")


def _with_matched_prices(published: pd.Series | None, bids: pd.DataFrame) -> pd.Series:
    """A price that is not published is that of the dearest offer sold, unless only a bid was matched in part."""
    last_sold = bids[bids["sold"] > 0].groupby(level=0).last()
    last_bought = bids[bids["bought"] > 0].groupby(level=0).first().reindex(last_sold.index)
    is_set_by_bid = (last_bought["bought"] < last_bought["bid"]) & (last_sold["sold"] >= last_sold["offered"])
    prices = last_sold["price"].mask(is_set_by_bid, last_bought["price"])
    unpriced = prices.index if published is None else prices.index.difference(published.index)
    if len(unpriced):
        warn(
            f"No published price was given for {periods_in_words(unpriced)}. The price is that of the last bid matched."
        )
    return prices if published is None else published.combine_first(prices)


def _curves(bids: pd.DataFrame, prices: pd.Series, kind: str) -> pd.DataFrame:
    """The aggregated curves of this kind."""
    totals = bids[["offered", "bid", "sold", "bought"]].groupby(level=0).sum()
    has = {"offered": totals["offered"] + totals["bid"] > 0, "matched": totals["sold"] + totals["bought"] > 0}
    if kind in has and not has[kind].any():
        raise InputError(f"The files hold no {kind} bids. Choose other --curves.")
    warn(f"The curves are {CURVES[kind]}. --curves chooses among {', '.join(CURVES)}.")
    for name, other in (("offered", "matched"), ("matched", "offered")):
        if kind in (name, "extended") and not has[name].all():
            done = f"The {other} ones were used alone." if kind == "extended" else "They have no curves."
            warn(f"The files hold no {name} bids for {periods_in_words(totals.index[~has[name]])}. {done}")

    sell, buy = (bids["offered"], bids["bid"]) if kind == "offered" else (bids["sold"], bids["bought"])
    if kind == "extended":
        # An offer below the price that was not matched was withdrawn by its conditions, so it stays out.
        price = prices.where(has["matched"].reindex(prices.index, fill_value=False)).reindex(bids.index).to_numpy()
        sell = sell.where(bids["price"] < price, np.maximum(bids["offered"], sell))
        buy = buy.where(bids["price"] > price, np.maximum(bids["bid"], buy))
    supply, demand = sell.groupby(level=0).cumsum(), buy[::-1].groupby(level=0).cumsum()[::-1]
    table = bids.assign(supply=supply.to_numpy(), demand=demand.to_numpy())
    return table.loc[(sell > 0).to_numpy() | (buy > 0).to_numpy(), COLUMNS].round(6)


def _reasons(bids: pd.DataFrame, published: pd.DataFrame | None, kind: str) -> dict[Any, str]:
    """What the files show of why a period's curves may not clear at its price."""
    periods = bids[["sold", "is_split"]].groupby(level=0).max()
    reasons = dict.fromkeys(periods.index[(periods["sold"] == 0) | (kind == "offered")], WITHDRAWN)
    if published is not None:
        is_split = periods.index.isin(published.index[published["ES"] != published["PT"]])
        reasons |= dict.fromkeys(periods.index[is_split & ~periods["is_split"]], SPLIT)
    return reasons


def _settings(prices: pd.Series, curves: pd.DataFrame | None) -> dict[str, Any]:
    """The limits are those of the last day, widened if the files hold a price beyond them."""
    last = f"{prices.index[-1]:%Y-%m-%d}"
    floor, cap = next((limits[1:] for limits in LIMITS if limits[0] <= last), LIMITS[-1][1:])
    seen = prices.to_numpy() if curves is None else np.append(prices, curves["price"])
    floor, cap = min(floor, float(seen.min())), max(cap, float(seen.max()))
    warn(f"Periods are starts in Spain's time. The floor was set to {floor:g} and the cap to {cap:g}, as on {last}.")
    ticks = {"price_tick": 0.01, "mw_tick": 0.1}
    return {"currency": "EUR", "timezone": ZONE, "price_floor": floor, "price_cap": cap, "offers": ticks}
