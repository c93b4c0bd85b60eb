"""The bundled scenario "coastal": a made-up market, cleared by the day's auction. Its true costs stay here."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ifmarket

DAYS = 49
IMPACT = {"Estuary": 0.012}
EMISSIONS = {"coal": 0.094, "gas": 0.056}  # t/GJ
# By technology: minimum load and hourly ramp as shares of capacity, start cost for each MW, minimum hours up and down,
# variable cost, and the rise in marginal cost at each of the two steps above minimum load
TECHNOLOGY = {
    "coal": (0.40, 0.25, 45, 8, 6, 4.0, (2.5, 4.0)),
    "ccgt": (0.35, 0.50, 20, 4, 3, 2.5, (3.0, 5.0)),
    "ocgt": (0.20, None, 4, 1, 1, 5.0, (6.0, 0.0)),
}
# name, owner, technology, MW, heat rate in GJ/MWh
FLEET = [
    ("Ashby 1", "Northgen", "coal", 500, 8.3),
    ("Ashby 2", "Northgen", "coal", 500, 8.6),
    ("Carrow 1", "Northgen", "ccgt", 400, 6.3),
    ("Carrow 2", "Northgen", "ccgt", 380, 7.4),
    ("Fell Top", "Northgen", "ocgt", 160, 9.6),
    ("Moorgate", "Northgen", "ocgt", 120, 11.2),
    ("Brent 1", "Estuary", "coal", 460, 8.0),
    ("Brent 2", "Estuary", "coal", 460, 8.8),
    ("Saltmarsh 1", "Estuary", "ccgt", 420, 6.0),
    ("Saltmarsh 2", "Estuary", "ccgt", 420, 6.2),
    ("Limehouse", "Estuary", "ccgt", 360, 6.6),
    ("Sandwick", "Estuary", "ccgt", 300, 7.0),
    ("Quayside", "Estuary", "ocgt", 180, 8.4),
    ("Dunmore 1", "Meridian", "ccgt", 440, 6.4),
    ("Dunmore 2", "Meridian", "ccgt", 400, 7.1),
    ("Holt", "Meridian", "coal", 380, 9.6),
    ("Kiln Lane", "Meridian", "ocgt", 200, 9.0),
    ("Oxley", "Meridian", "ocgt", 140, 10.4),
    ("Eastlea", "Valley Power", "ccgt", 400, 6.8),
    ("Marl", "Valley Power", "coal", 360, 10.2),
    ("Redgate", "Valley Power", "ccgt", 300, 7.8),
    ("Mill Race", "Valley Power", "ocgt", 150, 9.3),
    ("Thorn", "Valley Power", "ocgt", 150, 12.0),
    ("Westport 1", "Seaboard", "ccgt", 360, 7.2),
    ("Westport 2", "Seaboard", "ccgt", 320, 8.2),
    ("Tern Point", "Seaboard", "ocgt", 220, 10.0),
    ("Gull Bank", "Seaboard", "ocgt", 250, 13.0),
]
WIND = [("High Moor Wind", "Valley Power", 500), ("Outer Sound Wind", "Seaboard", 800)]
BATTERY = {"supplier": "Harbour Battery", "owner": "Seaboard", "power": 150, "energy": 450, "efficiency": 0.86}


def wander(random, count, spread, memory=0.97):
    """A mean-reverting series around zero."""
    values = np.zeros(count)
    for k in range(1, count):
        values[k] = memory * values[k - 1] + spread * np.sqrt(1 - memory**2) * random.normal()
    return values


def true_costs():
    """Tables like costs.csv and steps.csv. Levels are at fuel and carbon prices of zero."""
    costs, steps = {}, []
    for name, owner, technology, mw, heat_rate in FLEET:
        minimum, *_, variable, rises = TECHNOLOGY[technology]
        emissions = heat_rate * EMISSIONS["coal" if technology == "coal" else "gas"]
        costs[name] = {"game": "steps", "cost": variable, "theta1": variable, "theta2": heat_rate}
        costs[name] |= {"theta_carbon_price": emissions, "impact": IMPACT.get(owner, 0.0)}
        edges = np.round(mw * np.array([0, minimum + (1 - minimum) * 0.4, minimum + (1 - minimum) * 0.75, 1]))
        steps += [(name, *step) for step in zip(np.diff(edges), variable + np.cumsum([0, *rises]), strict=True)]
    table = pd.DataFrame(steps, columns=["supplier", "mw", "cost"]).set_index("supplier")
    return pd.DataFrame.from_dict(costs, "index").rename_axis("supplier"), table


def suppliers():
    rows = {}
    for name, owner, technology, mw, _ in FLEET:
        minimum, ramp, start, up, down, *_ = TECHNOLOGY[technology]
        rows[name] = {"owner": owner, "fuel": "coal" if technology == "coal" else "gas", "p_min": round(minimum * mw)}
        rows[name] |= {"p_max": mw, "start_cost": start * mw, "min_up": up, "min_down": down}
        rows[name] |= dict.fromkeys(("ramp_up", "ramp_down"), ramp and round(ramp * mw))
    rows |= {name: {"owner": owner, "kind": "must-run", "p_max": mw} for name, owner, mw in WIND}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("supplier")


def conditions(days, seed):
    """The market before it has cleared: demand, fuel, wind and outages, with a last day to bid for."""
    random, units = np.random.default_rng(seed), suppliers()
    periods = pd.date_range("2026-01-05", periods=24 * (days + 1), freq="h", name="period")
    day, hour = np.divmod(np.arange(len(periods)), 24)
    shape = sum(
        size * np.exp(-(((hour - at) / width) ** 2)) for size, at, width in ((0.6, 9, 3), (1, 18, 2.6), (-0.8, 3.5, 3))
    )
    weather = wander(random, days + 1, 260, 0.7)[day] + random.normal(0, 40, len(periods))
    table = {
        "demand": (6350 + 1150 * shape - 550 * (periods.day_of_week >= 5) + weather).round(),
        "fuel_price_gas": (8.2 + wander(random, days + 1, 1.0, 0.85)[day]).round(2),
        "fuel_price_coal": (3.0 + wander(random, days + 1, 0.35, 0.85)[day]).round(2),
        "carbon_price": (66 + wander(random, days + 1, 8, 0.85)[day]).round(2),
    }
    table = pd.DataFrame(table, periods)
    available = np.tile(units["p_max"].to_numpy(float), (days + 1, 1))
    for unit in range(len(FLEET)):
        start = random.integers(DAYS + 1)
        available[start : start + random.integers(2, 6), unit] = 0
    available, breeze = available[day], wander(random, len(periods), 1.1, 0.96)
    for k in range(len(FLEET), len(units)):
        available[:, k] = (
            available[:, k] / (1 + np.exp(0.5 - breeze - wander(random, len(periods), 0.4, 0.9)))
        ).round()
    return ifmarket.Scenario(
        units,
        market=table[:-24],
        forecast=table[-24:].assign(demand_sd=(0.02 * table["demand"][-24:]).round()),
        availability=pd.DataFrame(available, periods, units.index.tolist()),
        storage=pd.DataFrame([BATTERY | {"initial": 100}]),
        settings={"currency": "EUR", "price_floor": -100.0, "price_cap": 500.0, "offers": {"max_markup": 20.0}},
        name="coastal",
    )


def coastal(days=DAYS, seed=1):
    with tempfile.TemporaryDirectory() as folder:
        for name, table in zip(("costs", "steps"), true_costs(), strict=True):
            table.to_csv(Path(folder, f"{name}.csv"))
        return ifmarket.simulate(conditions(days, seed), costs=folder, noise=0.005, seed=seed)
