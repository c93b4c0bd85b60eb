"""Writes the bundled scenarios: python -m benchmarks.make_scenarios [name ...]"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ifmarket
from benchmarks.coastal import coastal, wander
from ifmarket.paper.setup import paper_market

HOME = Path(__file__).parent.parent / "scenarios"

# name, owner, fuel, MW, minimum MW, beta, theta1, heat rate (GJ/MWh), emissions (t/MWh)
FLEET = [
    ("Ashby 1", "Northgen", "coal", 660, 200, 0.020, 4.0, 9.2, 0.86),
    ("Ashby 2", "Northgen", "coal", 660, 200, 0.021, 4.2, 9.4, 0.88),
    ("Carrow", "Northgen", "gas", 480, 0, 0.035, 3.0, 6.9, 0.37),
    ("Fell Top", "Northgen", "gas", 220, 0, 0.090, 6.0, 9.2, 0.50),
    ("Brent 1", "Estuary", "coal", 540, 160, 0.026, 4.6, 9.8, 0.92),
    ("Brent 2", "Estuary", "coal", 540, 160, 0.027, 4.8, 10.1, 0.95),
    ("Saltmarsh", "Estuary", "gas", 620, 0, 0.026, 2.6, 6.5, 0.35),
    ("Quayside", "Estuary", "gas", 180, 0, 0.110, 6.5, 9.6, 0.52),
    ("Dunmore 1", "Meridian", "gas", 560, 0, 0.028, 2.8, 6.6, 0.36),
    ("Dunmore 2", "Meridian", "gas", 560, 0, 0.030, 2.9, 6.8, 0.37),
    ("Holt", "Meridian", "coal", 420, 0, 0.036, 5.2, 10.6, 0.99),
    ("Kiln Lane", "Meridian", "gas", 240, 0, 0.085, 5.5, 8.8, 0.48),
    ("Eastlea", "Valley Power", "gas", 500, 0, 0.034, 3.2, 7.1, 0.38),
    ("Marl", "Valley Power", "coal", 460, 0, 0.032, 5.0, 10.3, 0.97),
    ("Redgate", "Valley Power", "gas", 360, 0, 0.050, 4.0, 7.8, 0.42),
    ("Mill Race", "Valley Power", "gas", 120, 0, 0.020, 1.0, 3.2, 0.18),
    ("Westport 1", "Coastal", "gas", 440, 0, 0.038, 3.4, 7.2, 0.39),
    ("Westport 2", "Coastal", "gas", 440, 0, 0.040, 3.6, 7.5, 0.40),
    ("Tern Point", "Coastal", "gas", 260, 0, 0.075, 5.0, 8.4, 0.45),
    ("Reserve", "Coastal", "gas", 200, 0, 0.150, 60.0, 14.0, 0.76),
]


def regional(days=365, seed=1):
    """Twenty units of five owners, with two fuels, carbon, contracts, outages and imports. All of it is made up."""
    random = np.random.default_rng(seed)
    columns = ["supplier", "owner", "fuel", "p_max", "p_min", "beta", "theta1", "theta2", "theta_carbon_price"]
    suppliers = pd.DataFrame(FLEET, columns=columns).set_index("supplier")
    periods = pd.date_range("2025-01-01", periods=24 * (days + 1), freq="h", name="period")
    day, hour = np.divmod(np.arange(len(periods)), 24)
    winter = np.cos(2 * np.pi * (day - 15) / 365)
    shape = (
        0.55 * np.exp(-(((hour - 9) / 3) ** 2))
        + np.exp(-(((hour - 18) / 2.6) ** 2))
        - 0.7 * np.exp(-(((hour - 3.5) / 3) ** 2))
    )
    weather = wander(random, days + 1, 220, 0.7)[day] + random.normal(0, 45, len(periods))
    table = pd.DataFrame(
        {
            "demand": (5000 + 400 * winter + 950 * shape - 380 * (periods.day_of_week >= 5) + weather).round(),
            "fuel_price_gas": (7.2 + 1.1 * winter + wander(random, days + 1, 0.9)[day]).round(2),
            "fuel_price_coal": (3.1 + wander(random, days + 1, 0.45)[day]).round(2),
            "carbon_price": (28 + wander(random, days + 1, 6)[day]).round(2),
        },
        periods,
    )
    available = np.tile(suppliers["p_max"].to_numpy(), (days + 1, 1))
    for unit in range(len(suppliers)):
        for start in random.integers(days + 1, size=3):
            available[start : start + random.integers(2, 9), unit] = 0
    capacity = suppliers.groupby("owner", sort=False)["p_max"].sum()
    cover = np.outer(np.where((hour >= 7) & (hour < 22), 1.0, 0.7), capacity * [0.45, 0.5, 0.35, 0.3, 0.15])
    return ifmarket.Scenario(
        suppliers,
        market=table[:-24],
        forecast=table[-24:],
        availability=pd.DataFrame(available[day], periods, suppliers.index.tolist()),
        contracts=pd.DataFrame(cover.round(-1), periods, capacity.index.tolist()),
        settings={"currency": "EUR", "demand_slope": 8.0, "alpha_min": 0.0, "alpha_max": 500.0},
        name="regional",
    )


def networked(suppliers, lines, shares, demand, forecast, name):
    random = np.random.default_rng(1)
    total = np.append(random.uniform(*demand, 240).round(1), forecast)
    fuel = np.append(random.uniform(10, 30, 240).round(2), [20.0] * len(forecast))
    table = pd.DataFrame({"demand": total, "fuel_price": fuel}, pd.RangeIndex(1, len(total) + 1, name="period"))
    return ifmarket.Scenario(
        pd.DataFrame(suppliers, columns=["supplier", "bus", "p_max", "beta", "theta1", "theta2"]),
        lines=pd.DataFrame(lines, columns=["line", "from_bus", "to_bus", "reactance", "limit"]),
        loads=pd.DataFrame(np.outer(total, list(shares.values())).round(6), table.index, list(shares)),
        market=table[:240],
        forecast=table[240:],
        settings={"alpha_min": 0.0, "alpha_max": 200.0},
        name=name,
    )


def three_bus():
    """A triangle, cheap in the north and loaded in the south. One line is congested in about half the periods."""
    suppliers = [
        ("N1", "north", 300, 0.06, 4.0, 0.70),
        ("N2", "north", 300, 0.07, 4.5, 0.72),
        ("E1", "east", 300, 0.08, 6.0, 0.78),
        ("E2", "east", 300, 0.09, 6.5, 0.76),
        ("S1", "south", 300, 0.10, 8.0, 0.85),
        ("S2", "south", 300, 0.11, 7.5, 0.88),
    ]
    lines = [
        ("north-east", "north", "east", 0.1, 400),
        ("east-south", "east", "south", 0.1, 400),
        ("north-south", "north", "south", 0.1, 150),
    ]
    return networked(
        suppliers, lines, {"north": 0.1, "east": 0.2, "south": 0.7}, (300, 600), [320, 520, 590], "three-bus"
    )


def two_zone():
    """An exporting zone and an importing one, which split into price islands when the tie line is full."""
    suppliers = [
        ("W1", "west", 300, 0.08, 4.0, 0.70),
        ("W2", "west", 300, 0.09, 5.0, 0.68),
        ("W3", "west", 300, 0.10, 4.5, 0.74),
        ("E1", "east", 300, 0.10, 7.0, 0.80),
        ("E2", "east", 300, 0.11, 8.0, 0.82),
        ("E3", "east", 300, 0.12, 7.5, 0.86),
    ]
    return networked(
        suppliers,
        [("tie", "west", "east", 0.1, 170)],
        {"west": 0.25, "east": 0.75},
        (250, 600),
        [270, 520, 590],
        "two-zone",
    )


def write(scenario, name, **rounding):
    """The history is kept as price and dispatch, which is what a market publishes."""
    rounded = {table: scenario.tables[table].round(digits) for table, digits in rounding.items()}
    shutil.rmtree(HOME / name, ignore_errors=True)
    (HOME / name).mkdir()
    for file, content in scenario.replace(shadow_prices=None, **rounded).files().items():
        (HOME / name / file).write_bytes(
            content.replace(b".0,", b",").replace(b".0\n", b"\n") if file.endswith(".csv") else content
        )
    print(name, *scenario.warnings, sep="\n  ")


MAKERS = {
    **{f"paper-{count}": lambda count=count: ifmarket.simulate(paper_market(count)) for count in (2, 3, 4, 5, 10)},
    "three-bus": lambda: ifmarket.simulate(three_bus()),
    "two-zone": lambda: ifmarket.simulate(two_zone()),
    "regional": lambda: ifmarket.simulate(regional(), noise=0.01).replace(bids=None),
    "coastal": coastal,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or MAKERS:
        write(MAKERS[name](), name, **({"market": 2, "dispatch": 1} if name in ("regional", "coastal") else {}))
