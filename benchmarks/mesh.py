"""The paper's game on the IEEE 118-bus case: how long an hour takes, and whether estimates hold the true costs."""

import numpy as np
import pandas as pd

import ifmarket
from benchmarks.cases import CASE_118, processor_time
from ifmarket.games.lines.equilibrium.response import regrets
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.market.horizon import Horizon

LEVELS = (0.6, 0.8, 1.0)
HISTORY = 100


def fleets(levels):
    """The case's 19 units that can run, at these shares of its load."""
    case = ifmarket.import_matpower(CASE_118)
    periods = pd.RangeIndex(1, len(levels) + 1, name="period")
    loads = pd.DataFrame(np.outer(levels, case.loads.iloc[0]), periods, case.loads.columns)
    case = case.replace(loads=loads, market=pd.DataFrame({"demand": loads.sum(axis=1)}), settings={"alpha_max": 500})
    units = case.suppliers[case.suppliers["p_max"] > 0]
    owners = [f"O{k % 5}" for k in range(len(units))]
    yield "five owners", case.replace(suppliers=units.assign(beta=0.01, owner=owners))
    yield "an owner for each unit", case.replace(suppliers=units.assign(beta=0.01))
    yield "steep", case.replace(suppliers=units.assign(beta=0.5 * units["theta1"] / units["p_max"]))


def one_hour():
    """Rows: fleet, load, seconds, status, regret share, regret; then the seconds and regret of exact responses."""
    if not CASE_118.exists():
        return
    for level in LEVELS:
        for name, scenario in fleets([level]):
            seconds, result = processor_time(ifmarket.equilibrium, scenario)
            game, hour = known_stage(Horizon.history(scenario)), result.market.iloc[0]
            proof, exact = processor_time(regrets, game.market, game.costs, result.bids.to_numpy())
            found = hour["status"], hour["regret_share"], f"{hour['regret']:.2f}"
            yield name, f"{level:.0%}", seconds, *found, proof, f"{exact.max():.2f}"


def costs_back():
    """Rows: fleet, noise, seconds, periods kept; intervals that hold the cost, two-sided ones, their median width."""
    if not CASE_118.exists():
        return
    for name, scenario in fleets(np.random.default_rng(0).uniform(0.56, 1, HISTORY)):
        for noise in (0.0, 0.01):
            seconds, history = processor_time(lambda s=scenario, n=noise: ifmarket.simulate(s, noise=n))
            published = history.replace(bids=None, suppliers=history.suppliers.drop(columns="theta1"))
            costs, truth = ifmarket.estimate(published, game="lines").costs, scenario.suppliers["theta1"]
            low, high = costs["cost_low"], costs["cost_high"]
            is_given = low.notna() | high.notna()
            holds = is_given & ~(low > truth + 1e-9) & ~(high < truth - 1e-9)
            kept, held = f"{len(history.market)} of {HISTORY}", f"{holds.sum()} of {is_given.sum()}"
            yield name, noise, seconds, kept, held, (high - low).count(), (high - low).median()


MEASURES = one_hour, costs_back
