"""Seeded markets for the tests."""

import numpy as np
import pandas as pd

import ifmarket
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.market.clearing import clear_market
from ifmarket.market.horizon import Horizon
from ifmarket.market.state import owner_profits


def periods(count):
    return pd.RangeIndex(1, count + 1, name="period")


def fleet(random, count, owners=None, size=(40, 120)):
    suppliers = pd.DataFrame(
        {
            "beta": random.uniform(0.05, 0.25, count),
            "theta1": random.uniform(3, 12, count),
            "theta2": random.uniform(0.6, 1.1, count),
            "p_max": random.uniform(*size, count),
        },
        pd.Index([f"U{i}" for i in range(count)], name="supplier"),
    )
    return suppliers if owners is None else suppliers.assign(owner=[f"O{i % owners}" for i in range(count)])


def limited(seed, count=5, length=6, owners=None, contracts=False, **settings):
    """A single-price market in which output limits bind."""
    random = np.random.default_rng(seed)
    suppliers = fleet(random, count, owners)
    suppliers["p_min"] = suppliers["p_max"] * random.choice([0, 0, 0.15], count)
    demand = suppliers["p_max"].sum() * random.uniform(0.18, 0.8, length)
    tables = {"market": pd.DataFrame({"demand": demand, "fuel_price": random.uniform(10, 30, length)}, periods(length))}
    if contracts:
        names = list(dict.fromkeys(suppliers["owner"]))
        tables["contracts"] = pd.DataFrame(random.uniform(0, 70, (length, len(names))), periods(length), names)
    return ifmarket.Scenario(suppliers, settings={"alpha_min": 0, "alpha_max": 150, **settings}, **tables)


def kinked(seed, length=200):
    """Flat bids and costs far apart, so that owners often price just under an idle rival."""
    random = np.random.default_rng(seed)
    suppliers = fleet(random, 7, 4, (80, 300))
    suppliers = suppliers.assign(
        beta=random.uniform(3, 15, 7) / suppliers["p_max"], theta1=random.uniform(5, 50, 7), p_min=0.0
    )
    demand = suppliers["p_max"].sum() * random.uniform(0.25, 0.7, length)
    market = pd.DataFrame({"demand": demand, "fuel_price": random.uniform(10, 30, length)}, periods(length))
    return ifmarket.Scenario(suppliers, market=market, settings={"alpha_min": 0, "alpha_max": 300})


def rich(seed, length=300, size=(2000, 3000)):
    """Owners, contracts, two fuels, carbon and a demand slope. With the default sizes, no limit binds."""
    random = np.random.default_rng(seed)
    suppliers = fleet(random, 8, 4, size).assign(
        fuel=["gas", "coal"] * 4, theta_carbon_price=random.uniform(0.3, 0.9, 8)
    )
    ranges = {"demand": (2500, 3500), "fuel_price_gas": (15, 30), "fuel_price_coal": (10, 20), "carbon_price": (10, 25)}
    market = pd.DataFrame({name: random.uniform(*ends, length) for name, ends in ranges.items()}, periods(length))
    contracts = pd.DataFrame(random.uniform(0, 300, (length, 3)), periods(length), ["O0", "O1", "O3"])
    return ifmarket.Scenario(
        suppliers, market=market, contracts=contracts, settings={"demand_slope": 4.0, "alpha_max": 500}
    )


def meshed(seed, buses=5, length=4, owners=None, limit=1.0, units=2, **settings):
    """A ring with a chord, cheap at one end. `limit` scales the one line that tends to congest."""
    random = np.random.default_rng(seed)
    names = [f"B{k}" for k in range(buses)]
    suppliers = fleet(random, units * buses, owners, (200, 300)).assign(bus=np.repeat(names, units))
    suppliers["theta1"] = np.repeat(np.linspace(3, 9, buses), units) + random.uniform(0, 1, units * buses)
    suppliers["theta2"] = random.uniform(0.75, 0.85, units * buses)
    pairs = [(k, (k + 1) % buses) for k in range(buses)] + [(0, 2)] * (buses > 3)
    lines = pd.DataFrame(
        [(f"L{a}{b}", names[a], names[b], random.uniform(0.05, 0.2), np.nan) for a, b in pairs],
        columns=["line", "from_bus", "to_bus", "reactance", "limit"],
    )
    shares = np.linspace(1, 5, buses) / np.linspace(1, 5, buses).sum()
    loads = pd.DataFrame(np.outer(random.uniform(45, 80, length) * units * buses, shares), periods(length), names)
    market = pd.DataFrame({"fuel_price": random.uniform(10, 30, length)}, periods(length))
    scenario = ifmarket.Scenario(
        suppliers, lines=lines, loads=loads, market=market, settings={"alpha_min": 0, "alpha_max": 100, **settings}
    )
    flows = ifmarket.clear(scenario).flows.abs()
    lines.loc[buses - 1, "limit"] = 0.85 * limit * flows.iloc[:, buses - 1].median()
    return scenario.replace(lines=lines)


def with_bids(scenario, seed=0, spread=6):
    """Arbitrary bids somewhat above cost."""
    costs = costs_of(scenario)
    return scenario.replace(bids=costs + np.random.default_rng(seed).uniform(0, spread, costs.shape))


def costs_of(scenario):
    suppliers = scenario.suppliers
    values = suppliers["theta1"].to_numpy() + np.outer(scenario.market["fuel_price"], suppliers["theta2"])
    return pd.DataFrame(values, scenario.market.index, list(suppliers.index))


def outcomes_only(history, *withheld):
    """What a market publishes: no bids and no costs."""
    hidden = [*history.suppliers.filter(like="theta"), *withheld]
    return history.replace(bids=None, suppliers=history.suppliers.drop(columns=hidden))


def theta_error(found, scenario):
    """The largest relative error among the coefficients that were estimated."""
    truth = scenario.suppliers.filter(like="theta")
    is_estimated = found.costs["status"] == "estimated"
    assert is_estimated.any()
    return (found.costs[truth.columns] / truth - 1).abs()[is_estimated].max(axis=None)


def grid_profits(scenario, owner, grid):
    game = known_stage(Horizon.history(scenario))
    rows = np.zeros(len(grid), int)
    bids = scenario.bids.to_numpy()[rows]
    bids[:, scenario.owners == owner] = grid
    market = game.market.take(rows)
    return owner_profits(market, game.costs[rows], clear_market(market, bids))[:, market.owners.index(owner)]


def without_network(scenario):
    market = scenario.market.assign(demand=scenario.loads.sum(axis=1))
    return scenario.replace(lines=None, loads=None, prices=None, shadow_prices=None, market=market)


TRIANGLE = {
    "suppliers": "supplier,bus,beta,p_max,theta1\nA,1,0,500,10\nB,2,0,500,30\n",
    "lines": "line,from_bus,to_bus,reactance,limit\na,1,2,0.1,\nb,2,3,0.1,\nc,1,3,0.1,80\n",
    "loads": "period,3\n1,150\n",
}
