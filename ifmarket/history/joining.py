"""Cutting a scenario down to its history, and putting an earlier history before a later one."""

from copy import copy

import numpy as np
import pandas as pd

from ifmarket.errors import InputError
from ifmarket.history.outcomes import has_history
from ifmarket.inputs.consistency import HISTORY
from ifmarket.inputs.grid import has_periods, in_each_period
from ifmarket.inputs.periods import label
from ifmarket.inputs.predictors import predictors_in, read_as_demand
from ifmarket.inputs.scenario import Scenario
from ifmarket.models.data import Array

BY_PERIOD = (*HISTORY, "availability", "contracts", "loads", "shadow_prices", "line_limits", "flow_based", "rights")


def past_only(scenario: Scenario) -> Scenario:
    """The scenario without its forecast, and without any row for a period outside the history."""
    past = copy(scenario)
    past.forecast = past.demand_scenarios = None
    for name in BY_PERIOD:
        if (table := getattr(scenario, name)) is not None and not _holds_always(name, table):
            setattr(past, name, table[table.index.isin(scenario.market.index)])
    if scenario.flow_based is not None and past.flow_based is not None and past.flow_based.empty:
        past.flow_based = _never_binding(scenario.flow_based)
    return past


def with_earlier(scenario: Scenario, earlier: Scenario) -> Scenario:
    """The scenario, with the periods of another history that come before its own. With none of its own, all of them."""
    periods = earlier.market.index
    if not has_history(earlier):
        return scenario
    if has_history(scenario):
        periods = periods[_is_before(periods, scenario.market.index)]
    if not len(periods):
        return scenario
    joined = copy(scenario)
    for name in BY_PERIOD:
        old, new = getattr(earlier, name), getattr(scenario, name)
        if _holds_always(name, old) and _holds_always(name, new) and old.equals(new):
            continue
        if _holds_always(name, old):
            old = in_each_period(old, periods)
        if _holds_always(name, new):
            new = in_each_period(new, _own_periods(scenario))
            setattr(joined, name, new)
        if old is not None and len(old := old[old.index.isin(periods)]):
            if isinstance(old.index, pd.DatetimeIndex) and old.index.tz is not None:
                old = old.tz_convert(scenario.settings.timezone or old.index.tz)
            setattr(joined, name, old if new is None or new.empty else pd.concat([old, new[~new.index.isin(periods)]]))
    for name in ("dispatch", "prices"):  # these have a row for every period
        if (table := getattr(joined, name)) is not None:
            setattr(joined, name, table.reindex(joined.market.index))
    for name in predictors_in(joined.market):
        if joined.forecast is not None and read_as_demand(name) in joined.warnings:  # now it has past values
            joined.forecast = joined.forecast.drop(columns="demand")
            joined.warnings = [warning for warning in joined.warnings if warning != read_as_demand(name)]
    return joined


def _holds_always(name: str, table: pd.DataFrame | None) -> bool:
    """Whether this is a table that may leave out its periods, and does."""
    return name in ("flow_based", "rights") and table is not None and not has_periods(table)


def _own_periods(scenario: Scenario) -> pd.Index:
    periods = scenario.market.index
    if scenario.forecast is None:
        return periods
    return periods.append(scenario.forecast.index).unique() if len(periods) else scenario.forecast.index


def _never_binding(flow_based: pd.DataFrame) -> pd.DataFrame:
    """One constraint without PTDFs. It keeps the buses joined in a history that has no constraint of its own."""
    row = flow_based.iloc[:1].set_index("constraint")
    return (0.0 * row).assign(ram=1.0)


def _is_before(periods: pd.Index, later: pd.Index) -> Array:
    """Labels that have no order come before, unless the later history has them too."""
    kinds = {(index.dtype.kind, getattr(index, "tz", None) is None) for index in (periods, later)}
    if len(kinds) > 1:
        raise InputError(
            f'The saved fit has periods such as "{label(periods[0])}", and this scenario "{label(later[0])}". '
            "Write them in the same way, with the same timezone setting."
        )
    return np.asarray(periods < later[0]) if periods.dtype.kind in "iM" else ~periods.isin(later)
