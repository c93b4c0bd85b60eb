"""Units of measure: everything is brought to MW."""

import pandas as pd

PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3}
POWER_UNITS = ("kW", "MW", "GW", "kWh", "MWh", "GWh")
IN_MW = ("mw", "max_avail", "demand", "demand_sd", "p_min", "p_max", "limit", "power")


def to_mw(unit: str, step: pd.Timedelta | None) -> float:
    """The factor from a unit of power, or of energy in each period. Periods that are not times last an hour."""
    hours = step / pd.Timedelta(hours=1) if step is not None and unit.lower().endswith("h") else 1.0
    return PREFIXES[unit[0].lower()] / hours
