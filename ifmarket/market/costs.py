"""Costs as coefficients times drivers: theta1 + theta2 * fuel price + theta_<driver> * driver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ifmarket.errors import InputError, listing
from ifmarket.inputs.numbers import MOST_REPORTED, report
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.inputs.sources import normal
from ifmarket.market.horizon import Horizon
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Drivers:
    """What multiplies each coefficient. `values` is periods by units by terms, and NaN where a reading is missing.

    `columns` is units by terms: the column that each value came from, or "" where the unit has no such driver.
    `reference` takes the place of the means where costs were fitted to another history, and hold at its means.
    """

    terms: list[str]
    values: Array
    columns: Array
    reference: Array | None = None

    def costs(self, theta: Array) -> Array:
        """Periods by units. An empty coefficient adds nothing, whatever its driver."""
        theta = np.nan_to_num(theta)
        costs = np.zeros(self.values.shape[:2])
        for k in range(len(self.terms)):
            costs += np.where(theta[:, k] == 0, 0, self.values[:, :, k] * theta[:, k])
        return costs

    def take(self, rows: Array | slice) -> "Drivers":
        return replace(self, values=self.values[rows])

    @cached_property
    def means(self) -> Array:
        """Units by terms."""
        if self.reference is not None:
            return self.reference
        is_read = ~np.isnan(self.values)
        return self.values.sum(axis=0, where=is_read) / np.maximum(is_read.sum(axis=0), 1)


def drivers_of(scenario: Scenario, table: pd.DataFrame) -> Drivers:
    """The drivers in the periods of `table`, which is the history or the forecast."""
    known = {*scenario.market.columns, *(() if scenario.forecast is None else scenario.forecast.columns)}
    fuels = scenario.suppliers.reindex(columns=["fuel"])["fuel"]
    own = [f"fuel_price_{normal(fuel)}" if isinstance(fuel, str) else "" for fuel in fuels]
    common = "fuel_price" if "fuel_price" in known else ""
    columns = np.array([["", name if name in known else common, *scenario.drivers] for name in own], object)
    names, position = np.unique(columns.astype(str), return_inverse=True)
    readings = table.reindex(columns=names).to_numpy(float, copy=True)
    readings[:, 0] = 0
    values = readings[:, position.reshape(columns.shape)]
    values[:, :, 0] = 1
    return Drivers(["theta1", "theta2", *(f"theta_{name}" for name in scenario.drivers)], values, columns)


def costs_from(horizon: Horizon, coefficients: pd.DataFrame, needed: Array) -> Array:
    """Each unit's cost in each period. The `needed` units must have one; the others may be NaN."""
    scenario, table = horizon.scenario, horizon.table
    drivers, units = drivers_of(scenario, table), scenario.suppliers.index
    coefficients = coefficients.reindex(units)
    theta = coefficients.reindex(columns=drivers.terms).to_numpy(float, copy=True)
    theta[needed & np.isnan(theta[:, 0]) & (scenario.kinds != DISPATCHABLE).to_numpy(), 0] = 0  # they burn no fuel
    if (lacking := needed & np.isnan(theta[:, 0])).any():
        raise InputError(
            f"{scenario.place('suppliers', units[lacking][0], 'theta1')}: no cost is known for "
            f"{listing(units[lacking])}. Give theta1, or use `run`, which estimates costs from the history."
        )
    problems = []
    for term in (str(name) for name in coefficients if str(name).startswith(("theta2", "theta_"))):
        has_driver = drivers.columns[:, drivers.terms.index(term)] != "" if term in drivers.terms else False
        stranded = needed & (coefficients[term].fillna(0) != 0).to_numpy() & np.logical_not(has_driver)
        if stranded.any() and not term.endswith(("_low", "_high")):
            column = "fuel_price" if term == "theta2" else term.removeprefix("theta_")
            problems.append(
                f'{scenario.place("suppliers", units[stranded][0], term)}: there is no driver "{column}" for it to '
                "multiply. Add that column to market.csv or forecast.csv"
                + ", and to `drivers`" * (term != "theta2")
                + "."
            )
    is_missing = np.isnan(drivers.values) & (np.nan_to_num(theta) != 0) & needed[:, None]
    for column in np.unique(drivers.columns[is_missing.any(axis=0)]):
        periods = table.index[is_missing[:, drivers.columns == column].any(axis=1)]
        places = [scenario.place(horizon.source, period, column) for period in periods[:MOST_REPORTED]]
        problems += report(
            [f"{place}: the value is missing, and costs depend on it." for place in places], len(periods)
        )
    if problems:
        raise InputError(*problems)
    return np.where(np.isnan(theta[:, 0]), np.nan, drivers.costs(theta))
