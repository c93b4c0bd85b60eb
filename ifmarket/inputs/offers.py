"""Step offers as they are listed: padding, repeated curves, and curves that cannot be right."""

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import listing
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.tables import Table, Tables

CURVE = ["period", "supplier"]


def curves(steps: pd.DataFrame, times: pd.Series, supplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's series and run, which tell apart the two curves of an hour that the clocks repeat.

    A run is a curve as listed. If curves are not listed whole and rising, each price is a series instead.
    """
    time, price, mw = pd.factorize(times)[0], steps["price"].to_numpy(), steps["mw"].to_numpy()
    is_new = (np.diff(time) != 0) | (np.diff(supplier) != 0)
    is_new |= (mw[1:] > 0) & ((np.diff(price) < 0) | ((np.diff(price) == 0) & (np.diff(mw) == 0)))
    starts = np.append(True, is_new)
    curve = (time * (supplier.max() + 1) + supplier)[starts]
    if len(curve) < 1.5 * len(np.unique(curve)) or len(curve) < 0.6 * len(steps):
        return supplier, starts.cumsum()
    return steps.groupby(["supplier", "price"], dropna=False).ngroup().to_numpy(), np.arange(len(steps))


def drop_padding(table: Table) -> None:
    """Drop steps with no MW that fill out a fixed number of rows. One that is in its place on the curve may stay."""
    if (table.frame["mw"] > 0).all():
        return
    steps = table.frame.reset_index()
    is_padding, is_zero = steps["mw"].isna(), steps["mw"] == 0
    if is_padding.all():
        return
    if is_zero.any():
        curve = steps.groupby(CURVE, dropna=False).ngroup()
        highest_before = steps["price"].groupby(curve).cummax()
        lowest_after = steps["price"].where(steps["mw"] > 0, np.inf)[::-1].groupby(curve).cummin().sort_index()
        is_padding |= is_zero & ~steps["price"].between(highest_before, lowest_after)
    table.drop(is_padding, "a step with no MW offers nothing.")


def _ranges(suppliers: pd.DataFrame) -> pd.Series:
    """The MW that each unit's steps may cover. They start at p_min where that is below zero."""
    limits = suppliers.reindex(columns=["p_min", "p_max"])
    return limits["p_max"] - limits["p_min"].fillna(0).clip(upper=0)


def _curve_numbers(steps: pd.DataFrame) -> np.ndarray:
    """A number for each period and supplier. A month of offers has millions of rows, too many to copy and group."""
    supplier, names = pd.factorize(steps["supplier"])
    return pd.factorize(steps.index)[0] * len(names) + supplier


def _change_along(values: np.ndarray, curve: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each row's value less that of the row before it on its curve, in this order. NaN for a curve's first row."""
    change = np.full(len(values), np.nan)
    change[order[1:]] = np.where(np.diff(curve[order]) == 0, np.diff(values[order]), np.nan)
    return change


def _repeats_a_price(steps: pd.DataFrame) -> bool:
    curve, price = _curve_numbers(steps), steps["price"].to_numpy()
    place = steps["band"].fillna(0).to_numpy() if "band" in steps else np.zeros(len(steps))
    order = np.lexsort((price, place, curve))
    return bool(((_change_along(price, curve, order) == 0) & (_change_along(place, curve, order) == 0)).any())


def drop_repeated_steps(tables: Tables) -> None:
    """Drop steps that are listed twice. Equal adjacent steps are kept if they fit within the unit's capacity."""
    if "offers" not in tables or not _repeats_a_price(tables["offers"].frame):
        return
    table = tables["offers"]
    steps = table.frame.reset_index()
    is_banded = steps["band"].notna() if "band" in steps else pd.Series(False, steps.index)
    repeats = steps.duplicated() & ((steps["mw"] > 0) | is_banded)
    if not repeats.any():
        return
    total = steps.groupby(CURVE)["mw"].transform("sum")
    capacity = steps["supplier"].map(_ranges(tables["suppliers"].frame)).astype(float)
    is_adjacent = pd.Series(table.rows).groupby([steps[name] for name in steps], dropna=False).diff() == 1
    is_real = (
        repeats
        & ~is_banded
        & (np.isclose(total, capacity) | (is_adjacent & (total < capacity) & np.isfinite(capacity)))
    )
    is_doubtful = is_real & ~np.isclose(total, capacity)
    if is_doubtful.any():
        names = listing(steps["supplier"][is_doubtful].unique())
        warn(f"{table.name}: equal steps of {names} follow each other and fit within p_max, so all were kept.")
    why = 'each repeats an earlier row exactly. If they are steps of their own, number the steps in a column "band".'
    table.drop(repeats & ~is_real, why)


def check_offers(tables: Tables, settings: Settings) -> list[str]:
    """Curves must rise: in the order of `band` if there is one, else as listed wherever a curve's rows are together."""
    if "offers" not in tables:
        return []
    table = tables["offers"]
    steps, curve = table.frame, _curve_numbers(table.frame)
    place = steps["band"].to_numpy() if "band" in steps else table.rows
    order = np.lexsort((place, curve))
    rise = _change_along(steps["price"].to_numpy(), curve, order)
    if "band" in steps:
        repeated = _change_along(place, curve, order) == 0
        if repeated.any():
            return table.faults(repeated, "band", "band {} appears twice in this offer.")
    else:
        is_shuffled = np.count_nonzero(np.diff(curve[np.argsort(place)])) >= len(np.unique(curve))
        is_reversed = not (rise > 0).any() and len(np.unique(curve[rise < 0])) > 1
        if is_shuffled or is_reversed:
            return []
    return table.faults(rise < 0, "price", "{} is below the step before it. An offer curve must not fall.")


def warn_of_oversized_offers(tables: Tables) -> None:
    """Warn where steps add up to far more than the unit has, as they do if `mw` holds running totals."""
    suppliers = tables["suppliers"].frame
    if "offers" not in tables or "p_max" not in suppliers or "max_avail" in tables["offers"].frame:
        return
    totals = tables["offers"].frame.groupby(["period", "supplier"])["mw"].sum().groupby("supplier").median()
    names = totals.index[totals > 1.4 * _ranges(suppliers).reindex(totals.index)]
    if len(names):
        warn(
            f"{tables['offers'].name}: the steps of {listing(names)} add up to far more than p_max, "
            "and were cut there. "
            "mw must be each step's own size, not a running total."
        )
