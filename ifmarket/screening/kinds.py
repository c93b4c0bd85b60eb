"""Units that have no `kind`, but behave like storage, solar or wind."""

import re

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.errors import listing
from ifmarket.inputs.findings import Finding, Weight
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import MUST_RUN, STORAGE
from ifmarket.market.assembly import column_of

RENEWABLE_NAME = re.compile(r"(?<![a-z])(wind|solar|pv)(?![a-z])", re.IGNORECASE)


def unlabelled_kinds(scenario: Scenario) -> list[Finding]:
    """A unit whose cost or kind the user gave is taken at its word."""
    if scenario.dispatch is None or not scenario.settings.limits or "price" not in scenario.market:
        return []
    given = scenario.suppliers.reindex(index=scenario.dispatch.columns, columns=["kind", "theta1", "p_min"])
    is_open = given["kind"].isna() & given["theta1"].isna() & ~(given["p_min"] < 0)
    price, signs = pd.Series(column_of(scenario.market, "price"), scenario.dispatch.index), dict[str, list[str]]()
    fuels = scenario.market.filter(regex="^fuel_price|^carbon_price")
    for name in given.index[is_open]:
        if sign := _sign(str(name), scenario.dispatch[name], price, fuels):
            signs.setdefault(sign, []).append(name)
    kinds, found = scenario.suppliers.reindex(columns=["kind"])["kind"].astype(object), []
    for sign, names in signs.items():
        kind = KINDS[sign]
        fate = f'It was read as "{kind}"' if kind else "It was read as thermal, and may get a cost that means nothing"
        message = (
            f"suppliers.csv, column kind: the output of {listing(names)} {sign}. {fate}. "
            f'Give the kind: "{kind or MUST_RUN}", or else "dispatchable".'
        )
        found.append(
            Finding(
                message,
                f"The kind of {listing(names, 3)} is not given, and {'was guessed' if kind else 'may be wind'}",
                Weight.DOUBT,
            )
        )
        kinds[names] = kind
    if any(KINDS[sign] for sign in signs):
        scenario.suppliers = scenario.suppliers.assign(kind=kinds.astype("str").where(kinds.notna()))
    return found


CHARGES = "is often below zero, as that of storage is"
DAYLIGHT = "comes only by day, whatever the price, as that of solar does"
NAMED = "does not follow the price, and the name suggests wind or solar"
WANDERS = "wanders without regard to the price, as that of wind does"
KINDS = {CHARGES: STORAGE, DAYLIGHT: MUST_RUN, NAMED: MUST_RUN, WANDERS: None}


def _sign(name: str, output: pd.Series, price: pd.Series, fuels: pd.DataFrame) -> str:
    size = output.abs().quantile(thresholds.USUAL_QUANTILE) or output.abs().max()
    if output.count() < 2 * thresholds.LEAST_READINGS or not size > 0:
        return ""
    charging = (output < -thresholds.FAR_BELOW_ZERO * max(size, output.max())).sum()
    if charging >= max(thresholds.LEAST_REPEATS, thresholds.FEW_FAULTS * output.count()) and output.max() > 0:
        return CHARGES
    is_on = output > thresholds.HARDLY_RAN * size
    if is_on.mean() < thresholds.OFTEN:
        return ""
    if _follows_daylight(is_on, price):
        return DAYLIGHT
    # A thermal unit that ignores the price sits at a few levels.
    is_spread = np.histogram(output.dropna(), 10, (0, float(size)))[0].max() < thresholds.PILED_UP * output.count()
    sign = NAMED if RENEWABLE_NAME.search(name) else WANDERS if is_spread else ""
    recent = slice(-thresholds.SAMPLED_PERIODS, None)
    return sign if sign and not _follows_price(output.iloc[recent], price.iloc[recent], fuels.iloc[recent]) else ""


def _follows_price(output: pd.Series, price: pd.Series, fuels: pd.DataFrame) -> bool:
    """From period to period, or at given fuel prices.

    Fuel is taken out because it moves the price: it idles a poor burner, and may drift as the wind does by chance.
    """
    known = np.column_stack([np.ones(len(fuels)), (fuels - fuels.mean()).fillna(0)])

    def at_given_fuels(series: pd.Series) -> pd.Series:
        return series - known @ np.linalg.lstsq(known, (series - series.mean()).fillna(0), rcond=None)[0]

    views = pd.Series.diff, at_given_fuels
    return any(_rank_fit(view(output), view(price)) >= thresholds.DEAF_TO_PRICE for view in views)


def _follows_daylight(is_on: pd.Series, price: pd.Series) -> bool:
    """A peaker too may run only by day, but it then runs in all the dearest hours."""
    if not isinstance(is_on.index, pd.DatetimeIndex):
        return False
    hour = is_on.index.hour
    night, noon = is_on[(hour >= 22) | (hour < 4)], is_on[(hour >= 11) & (hour < 14)]
    if min(len(night), len(noon)) < thresholds.LEAST_REPEATS or night.any() or noon.mean() < 1 - thresholds.OFTEN:
        return False
    is_passed_over = ~is_on & (price > price[is_on].median())
    return bool(is_passed_over.sum() > thresholds.OFTEN * is_on.sum())


def _rank_fit(one: pd.Series, other: pd.Series) -> float:
    x, y = (np.nan_to_num((ranks := series.rank()) - ranks.mean()) for series in (one, other))
    return float(x @ y / max(np.sqrt((x @ x) * (y @ y)), 1e-300))
