"""Writes the manual's example workbook, three weeks of twelve of coastal's units: python -m benchmarks.workbook"""

from pathlib import Path

import numpy as np
import pandas as pd

import ifmarket
from benchmarks.coastal import suppliers, true_costs, wander

PATH = Path(__file__).parent.parent / "docs" / "examples" / "my-market.xlsx"
DAYS = 21
UNITS = [
    *("Saltmarsh 1", "Limehouse"),
    *("Carrow 1", "Carrow 2", "Fell Top"),
    *("Dunmore 1", "Dunmore 2", "Kiln Lane"),
    *("Eastlea", "Redgate", "Mill Race"),
    "Westport 1",
]
SHEETS = ("suppliers", "market", "dispatch", "forecast")


def conditions(seed):
    random = np.random.default_rng(seed)
    periods = pd.date_range("2026-03-02", periods=24 * (DAYS + 1), freq="h", name="period")
    day, hour = np.divmod(np.arange(len(periods)), 24)
    shape = sum(size * np.exp(-(((hour - at) / 3) ** 2)) for size, at in ((0.6, 9), (1, 18), (-1.2, 3.5)))
    weather = wander(random, DAYS + 1, 150, 0.7)[day] + random.normal(0, 40, len(periods))
    weather += 550 * np.exp(-(((day - 9) / 2.5) ** 2))  # a cold spell, in which the peakers show their costs
    table = {
        "demand": (2300 + 800 * shape - 250 * (periods.day_of_week >= 5) + weather).round(),
        "fuel_price": (10 + wander(random, DAYS + 1, 1.5, 0.7)[day]).round(2),
    }
    table = pd.DataFrame(table, periods)
    forecast = table[-24:].assign(demand_sd=(0.02 * table["demand"][-24:]).round())
    units = suppliers().loc[UNITS, ["owner", "p_max"]].join(true_costs()[0][["theta1", "theta2", "impact"]])
    return ifmarket.Scenario(units.assign(beta=0.0), market=table[:-24], forecast=forecast)


def write_workbook(path=PATH, seed=1):
    tables = ifmarket.simulate(conditions(seed), game="steps", noise=0.005, seed=seed).tables
    units = tables["suppliers"]
    own_costs = units.loc[units["owner"] == "Estuary", ["theta1", "theta2"]]
    tables["suppliers"] = units[["owner", "p_max"]].join(own_costs)
    tables["market"] = tables["market"][["price", "fuel_price"]]
    with pd.ExcelWriter(path, datetime_format="yyyy-mm-dd hh:mm") as book:
        for name in SHEETS:
            tables[name].round(1 if name == "dispatch" else 2).to_excel(book, sheet_name=name)
            for column in book.sheets[name].columns:
                book.sheets[name].column_dimensions[column[0].column_letter].width = 19


if __name__ == "__main__":
    write_workbook()
