"""The stacked Nash model on the three-bus scenario, on HiGHS. Building it and finding its start are counted."""

import numpy as np

import ifmarket
from benchmarks.cases import processor_time

TARGET_SECONDS = 10


def solved(scenario, period, has_start):
    model = ifmarket.build_nash(scenario, period)
    if not has_start:
        model.del_component(model.starting_point)
    return ifmarket.solve(model, "highs")


def three_bus():
    """Rows: period, processor seconds, price, and whether the time meets the target."""
    scenario = ifmarket.load_scenario("three-bus")
    for period, price in ifmarket.equilibrium(scenario).market["price"].items():
        seconds, answer = processor_time(solved, scenario, period, True)
        np.testing.assert_allclose(answer.objective, price, rtol=1e-6)
        yield period, seconds, price, "met" if seconds < TARGET_SECONDS else "missed"


def without_start():
    """Rows: period, processor seconds, price."""
    scenario = ifmarket.load_scenario("three-bus")
    for period in scenario.forecast.index:
        seconds, answer = processor_time(solved, scenario, period, False)
        yield f"{period}, without a start", seconds, answer.objective


def with_regrets():
    """Rows: work, processor seconds. Each owner's best response proves each period's regret."""
    scenario = ifmarket.load_scenario("three-bus")
    seconds, result = processor_time(lambda: ifmarket.equilibrium(scenario, solver="highs"))
    assert (result.market["status"] == "equilibrium").all()
    yield "equilibrium of all three periods", seconds


MEASURES = three_bus, without_start, with_regrets
