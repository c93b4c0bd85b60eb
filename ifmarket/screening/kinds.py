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

# Patterns of output, in the words of the message, and the kind that each implies. None is too unsure to act on.
CHARGES = "is often below zero, as that of storage is"
DAYLIGHT = "comes only by day, whatever the price, as that of solar does"
NAMED = "does not follow the price, and the name suggests wind or solar"
WANDERS = "wanders without regard to the price, as that of wind does"
KINDS = {CHARGES: STORAGE, DAYLIGHT: MUST_RUN, NAMED: MUST_RUN, WANDERS: None}


def unlabelled_kinds(scenario: Scenario) -> list[Finding]:
    """Guess the kind of each unit from its output. A unit whose cost or kind the user gave is left alone."""
    if scenario.dispatch is None or not scenario.settings.limits or "price" not in scenario.market:
        return []
    given = scenario.suppliers.reindex(index=scenario.dispatch.columns, columns=["kind", "theta1", "p_min"])
    is_unlabelled = given["kind"].isna() & given["theta1"].isna() & ~(given["p_min"] < 0)
    price = pd.Series(column_of(scenario.market, "price"), scenario.dispatch.index)
    fuels = scenario.market.filter(regex="^fuel_price|^carbon_price")
    units_by_pattern: dict[str, list[str]] = {}
    for name in given.index[is_unlabelled]:
        if pattern := _output_pattern(str(name), scenario.dispatch[name], price, fuels):
            units_by_pattern.setdefault(pattern, []).append(name)
    kinds = scenario.suppliers.reindex(columns=["kind"])["kind"].astype(object)
    for pattern, names in units_by_pattern.items():
        kinds[names] = KINDS[pattern]
    if any(KINDS[pattern] for pattern in units_by_pattern):
        scenario.suppliers = scenario.suppliers.assign(kind=kinds.astype("str").where(kinds.notna()))
    return [_finding(pattern, names) for pattern, names in units_by_pattern.items()]


def _finding(pattern: str, names: list[str]) -> Finding:
    kind = KINDS[pattern]
    if kind:
        treatment, verdict = f'It was read as "{kind}"', "was guessed"
    else:
        treatment, verdict = "It was read as thermal, and may get a cost that means nothing", "may be wind"
    message = (
        f"suppliers.csv, column kind: the output of {listing(names)} {pattern}. {treatment}. "
        f'Give the kind: "{kind or MUST_RUN}", or else "dispatchable".'
    )
    return Finding(message, f"The kind of {listing(names, 3)} is not given, and {verdict}", Weight.DOUBT)


def _output_pattern(name: str, output: pd.Series, price: pd.Series, fuels: pd.DataFrame) -> str:
    """The pattern in `KINDS` that the unit's output shows, or an empty string if it shows none."""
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
    is_spread = (
        np.histogram(output.dropna(), 10, (0, float(size)))[0].max() < thresholds.MOST_AT_ONE_LEVEL * output.count()
    )
    if RENEWABLE_NAME.search(name):
        pattern = NAMED
    elif is_spread:
        pattern = WANDERS
    else:
        return ""
    recent = slice(-thresholds.SAMPLED_PERIODS, None)
    return "" if _follows_price(output.iloc[recent], price.iloc[recent], fuels.iloc[recent]) else pattern


def _follows_price(output: pd.Series, price: pd.Series, fuels: pd.DataFrame) -> bool:
    """Whether output correlates with the price, either in its changes or once fuel prices are regressed out.

    Fuel is taken out because it moves the price. Dear fuel idles an inefficient unit, and a fuel price may drift with
    the wind by chance.
    """
    regressors = np.column_stack([np.ones(len(fuels)), (fuels - fuels.mean()).fillna(0)])

    def at_given_fuels(series: pd.Series) -> pd.Series:
        return series - regressors @ np.linalg.lstsq(regressors, (series - series.mean()).fillna(0), rcond=None)[0]

    transforms = pd.Series.diff, at_given_fuels
    return any(
        _rank_correlation(transform(output), transform(price)) >= thresholds.LEAST_PRICE_CORRELATION
        for transform in transforms
    )


def _follows_daylight(is_on: pd.Series, price: pd.Series) -> bool:
    """Whether the unit runs as solar does. A peaker may also run only by day, but it runs in all the dearest hours."""
    if not isinstance(is_on.index, pd.DatetimeIndex):
        return False
    hour = is_on.index.hour
    night, noon = is_on[(hour >= 22) | (hour < 4)], is_on[(hour >= 11) & (hour < 14)]
    if min(len(night), len(noon)) < thresholds.LEAST_REPEATS or night.any() or noon.mean() < 1 - thresholds.OFTEN:
        return False
    is_off_at_high_price = ~is_on & (price > price[is_on].median())
    return bool(is_off_at_high_price.sum() > thresholds.OFTEN * is_on.sum())


def _rank_correlation(one: pd.Series, other: pd.Series) -> float:
    x_ranks, y_ranks = one.rank(), other.rank()
    x, y = np.nan_to_num(x_ranks - x_ranks.mean()), np.nan_to_num(y_ranks - y_ranks.mean())
    return float(x @ y / max(np.sqrt((x @ x) * (y @ y)), 1e-300))
