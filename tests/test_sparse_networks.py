"""Lines that join the solve as they bind, lines without reactance, and angle limits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket

ENGINES = pytest.mark.parametrize("solver", [None, "highs"])
LINE = ["line", "from_bus", "to_bus", "reactance", "limit", "angle_min", "angle_max"]


def two_buses(*lines):
    """Power costs 10 at x and 30 at y, which has all the load."""
    return ifmarket.Scenario(
        pd.DataFrame({"supplier": ["A", "B"], "bus": ["x", "y"], "theta1": [10, 30], "beta": 0, "p_max": 500}),
        lines=pd.DataFrame([dict(zip(LINE, line, strict=False)) for line in lines]),
        loads=pd.DataFrame({"period": [1], "y": 200}),
    )


@ENGINES
def test_a_line_without_reactance_takes_all_the_flow(solver):
    result = ifmarket.clear(two_buses(("short", "x", "y", 0, 70), ("long", "x", "y", 0.1, 500)), solver=solver)
    assert_allclose(result.flows, [[70, 0]], atol=1e-7)
    assert_allclose(result.prices[["x", "y"]], [[10, 30]])


@ENGINES
def test_two_such_lines_side_by_side_both_fill(solver):
    result = ifmarket.clear(two_buses(("one", "x", "y", 0, 70), ("two", "y", "x", 0, 50)), solver=solver)
    assert_allclose(result.flows, [[70, -50]])
    assert_allclose(result.shadow_prices, 20)


@ENGINES
@pytest.mark.parametrize("line", [("tie", "x", "y", 0.5, 150, -90, 30), ("tie", "y", "x", 0.5, None, -30, None)])
def test_an_angle_limit_holds_the_flow(solver, line):
    """30 degrees over 0.5 per unit is pi / 3 per unit."""
    result = ifmarket.clear(two_buses(line), solver=solver)
    assert_allclose(result.flows.abs(), 100 * np.pi / 3)
    assert_allclose(result.shadow_prices, 20)


def lattice(side, periods, seed):
    random, buses = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    ends = np.vstack([np.c_[grid[:-1].ravel(), grid[1:].ravel()] for grid in (buses, buses.T)])
    lines = pd.DataFrame(ends, columns=["from_bus", "to_bus"]).rename_axis("line")
    count = side**2 // 6
    sites = {"bus": random.choice(side**2, count), "theta1": random.uniform(10, 60, count), "beta": 0, "p_max": 200}
    return ifmarket.Scenario(
        pd.DataFrame(sites).rename(index="G{}".format).rename_axis("supplier"),
        lines=lines.assign(reactance=random.uniform(0.05, 0.2, len(ends)), limit=random.uniform(70, 200, len(ends))),
        loads=pd.DataFrame(random.uniform(0, 20, (periods, side**2))).rename_axis("period"),
    )


@pytest.mark.parametrize("seed", [0, 2])
def test_lines_brought_in_as_they_bind_give_the_whole_models_answer(seed):
    scenario = lattice(7, 5, seed)
    fast, model = (ifmarket.clear(scenario, solver=solver) for solver in (None, "highs"))
    assert (fast.shadow_prices > 0).any(axis=None)
    for name in ("prices", "flows", "dispatch", "shadow_prices"):
        assert_allclose(getattr(fast, name), getattr(model, name), atol=1e-6)


@pytest.mark.slow
def test_clearing_builds_no_matrix_of_buses_by_lines():
    scenario = lattice(36, 1, 0)
    scenario = scenario.replace(lines=scenario.lines.assign(limit=2 * scenario.lines["limit"]))
    ifmarket.clear(scenario)  # which compiles the model, and is slow to trace
    tracemalloc.start()
    ifmarket.clear(scenario)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 36**2 * len(scenario.lines) / 4
