"""Tables that do not mean the same thing: other units, or other times."""

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.errors import InputError, counted, listing
from ifmarket.inputs.findings import Finding, Weight
from ifmarket.inputs.periods import step_of
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.market.assembly import column_of, grid_of
from ifmarket.models.data import Array


def flags_for_mw(scenario: Scenario) -> list[Finding]:
    if (dispatch := scenario.dispatch) is None:
        return []
    output, p_max = dispatch.to_numpy(float), column_of(scenario.suppliers.reindex(dispatch.columns), "p_max")
    if (
        output.size > thresholds.LEAST_READINGS
        and np.isin(output[~np.isnan(output)], [0, 1]).all()
        and not (p_max <= 1).any()
    ):
        raise InputError(
            "dispatch.csv holds only 0 and 1, which look like flags for off and on. It needs output in MW."
        )
    if (table := scenario.availability) is None:
        return []
    available = grid_of(table, dispatch.index, dispatch.columns)
    is_over = (output > thresholds.OUTGROWN * available) & (available > 0)
    is_wrong = is_over.sum(axis=0) > np.maximum(thresholds.OFTEN * (output > 0).sum(axis=0), 1)
    if not is_wrong.any():
        return []
    t, k = np.argwhere(is_over & is_wrong)[0].tolist()
    place = scenario.place("availability", dispatch.index[t], dispatch.columns[k])
    fault = f"{place}: output is far above availability, which is in MW, for {listing(dispatch.columns[is_wrong])}."
    # If every value is a flag or a share, so are those of the units that never ran.
    whole = next((most for most in (1, 100) if not (table > most).any(axis=None)), None)
    names = table.columns if whole else dispatch.columns[is_wrong]
    capacity = scenario.suppliers.reindex(index=names, columns=["p_max"])["p_max"]
    if whole and np.isfinite(capacity).all():
        scenario.availability = table * capacity / whole
        reading = "flags or shares" if whole == 1 else "percentages"
        return [Finding(f"{fault} The table was read as {reading} of p_max.", "", Weight.SETTLED)]
    scenario.availability = table.assign(**{name: table[name].where(table[name] == 0) for name in names})
    return [Finding(f"{fault} Only its zeros were used.", "Availability does not look to be in MW", Weight.DOUBT)]


def energy_for_power(scenario: Scenario) -> list[Finding]:
    step = step_of(scenario.market.index)
    if (dispatch := scenario.dispatch) is None or step is None or (hours := step / pd.Timedelta(hours=1)) == 1:
        return []
    total, demand = dispatch.sum(axis=1, skipna=False), pd.Series(column_of(scenario.market, "demand"), dispatch.index)
    loaded = (dispatch.max() / scenario.suppliers.reindex(columns=["p_max"])["p_max"]).replace(0, np.nan).dropna()
    ahead = np.nan if scenario.forecast is None else pd.Series(column_of(scenario.forecast, "demand")).mean()
    if abs((total / demand).median() / hours - 1) < thresholds.DEMAND_GAP:
        sign, weight = f"output adds up to {hours:.3g} times demand", Weight.GRAVE
    elif len(loaded) > 1 and hours / 2 < loaded.max() <= hours * (1 + thresholds.WIDEST_METER_ERROR):
        sign, weight = f"no unit passes {hours:.3g} times its p_max", Weight.DOUBT
    elif abs(np.log(max(total.mean(), 1e-9) / max(ahead, 1e-9) / hours)) < abs(np.log(hours)) / 3:
        sign, weight = f"output is about {hours:.3g} times the forecast demand", Weight.DOUBT
    else:
        return []
    message = (
        f"dispatch.csv may be in MWh for each {step.total_seconds() / 60:g} minutes, because {sign}. "
        'It was read as MW. If it is MWh, set dispatch = "MWh" under [units] in scenario.toml.'
    )
    return [Finding(message, "Output may be in MWh and not in MW", weight)]


def tables_apart(scenario: Scenario) -> list[Finding]:
    """Thermal output moves with the price in the same period. If it fits another far better, one table is shifted."""
    if (dispatch := scenario.dispatch) is None or len(dispatch) < 3 * thresholds.LEAST_READINGS:
        return []
    name = "market.csv" if scenario.prices is None else "prices.csv"
    price = column_of(scenario.market, "price") if scenario.prices is None else scenario.prices.mean(axis=1).to_numpy()
    thermal = dispatch.loc[:, (scenario.kinds[dispatch.columns] == DISPATCHABLE).to_numpy()].dropna(axis=1, how="all")
    step = step_of(dispatch.index)
    most = min(max(pd.Timedelta(hours=12) // step, 1) if step else 2, len(dispatch) // 4)
    fits = _fit_by_lag(_beyond_fuel(scenario, price), thermal.sum(axis=1, skipna=False).to_numpy(), most)
    lag, best, as_given = int(np.argmax(fits)) - most, fits.max(), fits[most]
    if best < thresholds.CLEAR_FIT or 1 - as_given <= thresholds.BETTER_LAG * (1 - best) + thresholds.EXACT:
        return []
    message = (
        f"dispatch.csv and {name} look {counted(abs(lag), 'period')} apart: output follows the price "
        f"{'before' if lag > 0 else 'after'} it with a correlation of {best:.2f}, and its own with {as_given:.2f}. One "
        "may mark a period by its end and the other by its start, or keep another clock. Nothing was moved. To move "
        f"it, set dispatch = {-lag} under [shift] in scenario.toml."
    )
    return [Finding(message, f"Output and prices look {counted(abs(lag), 'period')} apart", Weight.GRAVE)]


def _beyond_fuel(scenario: Scenario, price: Array) -> Array:
    """The price, less what fuel and carbon explain: they move it without moving output."""
    market = scenario.market
    drivers = market.loc[:, market.columns.str.startswith(("fuel_price", "carbon_price"))].dropna(axis=1).to_numpy()
    moves, is_known = np.diff(drivers, axis=0), ~np.isnan(np.diff(price))
    return price - drivers @ np.linalg.lstsq(moves[is_known], np.diff(price)[is_known], rcond=None)[0]


def _fit_by_lag(price: Array, output: Array, most: int) -> Array:
    """The rank correlation of their changes, with output from `most` periods earlier to as many later."""
    ranks = pd.DataFrame({"price": price, "output": output}).diff().rank()
    x, y = (ranks - ranks.mean()).to_numpy().T
    fits = []
    for lag in range(-most, most + 1):
        a, b = x[max(-lag, 0) : len(x) - max(lag, 0)], y[max(lag, 0) : len(y) - max(-lag, 0)]
        a, b = a[~np.isnan(a + b)], b[~np.isnan(a + b)]
        size = np.sqrt((a @ a) * (b @ b))
        fits.append(a @ b / size if size and len(a) >= thresholds.LEAST_READINGS else 0.0)
    return np.array(fits)
