"""Ramps, storage, commitment and shedding: hand-worked days, brute force, and the compiled day against its model."""

from itertools import groupby, product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket import InputError

ENGINES = pytest.mark.parametrize("solver", [None, "highs"])


def day(demand, start="2026-03-02", freq="h", settings=None, tables=None, **units):
    periods = pd.date_range(start, periods=len(demand), freq=freq, name="period")
    tables = {name: pd.DataFrame(table) for name, table in (tables or {}).items()}
    if "availability" in tables:
        tables["availability"].index = periods
    suppliers = pd.DataFrame.from_dict(units, "index").rename_axis("supplier")
    return ifmarket.Scenario(suppliers, market=pd.DataFrame({"demand": demand}, periods), settings=settings, **tables)


def unit(cost, p_max=100, **more):
    return {"theta1": cost, "p_max": p_max, "beta": 0, **more}


def battery(**more):
    return {"storage": [{"supplier": "Battery", "power": 50, "energy": 100, "efficiency": 0.81} | more]}


@ENGINES
def test_a_ramp_spreads_its_cost_over_both_periods(solver):
    """One more MW in the first hour lets Slow replace a MW of Quick in the second, so its price is 10 - 40."""
    result = ifmarket.clear(day([40, 100], Slow=unit(10, ramp_up=20), Quick=unit(50)), solver=solver)
    assert_allclose(result.dispatch, [[40, 0], [60, 40]], atol=1e-7)
    assert_allclose(result.market["price"], [-30, 50])


@ENGINES
def test_ramps_are_by_the_hour_and_hold_over_midnight_but_not_over_a_gap(solver):
    slow = unit(10, ramp_up=20, ramp_down=60)
    scenario = day([40, 100, 100, 100, 70], "2026-03-02 23:30", "30min", Slow=slow, Quick=unit(50))
    assert_allclose(ifmarket.clear(scenario, solver=solver).dispatch["Slow"], [40, 50, 60, 70, 70])
    with_gap = scenario.replace(market=scenario.market.iloc[[0, 2, 3, 4]])
    assert_allclose(ifmarket.clear(with_gap, solver=solver).dispatch["Slow"], [40, 100, 100, 70])


@ENGINES
def test_a_unit_ramps_down_in_time_but_an_outage_does_not_wait(solver):
    slow, tables = unit(10, ramp_down=20), {"availability": {"Slow": [100, 100, 100, 0]}}
    result = ifmarket.clear(day([100, 50, 90, 90], tables=tables, Slow=slow, Quick=unit(50)), solver=solver)
    assert_allclose(result.dispatch["Slow"], [70, 50, 90, 0], atol=1e-7)


@ENGINES
def test_storage_loses_its_round_trip_and_sets_the_price(solver):
    """To deliver 32.4 MWh it buys 40 at 10, so it is worth 10 / 0.81 in the peak."""
    result = ifmarket.clear(day([50, 132.4], tables=battery(), Cheap=unit(10), Dear=unit(50)), solver=solver)
    assert_allclose(result.dispatch["Battery"], [-40, 32.4])
    assert_allclose(result.stored["Battery"], [36, 0], atol=1e-7)
    assert_allclose(result.market["price"], [10, 10 / 0.81])


@ENGINES
def test_storage_ends_each_day_no_lower_than_it_began(solver):
    units = {"Cheap": unit(10), "Dear": unit(50)}
    scenario = day([150, 20, 150], "2026-03-02 23:00", "30min", tables=battery(initial=30), **units)
    result = ifmarket.clear(scenario, solver=solver)
    assert_allclose(result.dispatch["Battery"], [40.5, -50, 0], atol=1e-7)
    assert_allclose(result.stored["Battery"], [7.5, 30, 30])


@ENGINES
def test_prices_come_from_the_fixed_schedule_and_the_loss_is_made_whole(solver):
    peaker = unit(50, p_min=30, start_cost=400, no_load_cost=100, min_up=2)
    result = ifmarket.clear(day([80, 110, 90, 80], Base=unit(10), Peaker=peaker | {"initial_hours": -5}), solver=solver)
    assert result.commitment["Peaker"].sum() == 2
    assert_allclose(result.market["price"], 10)
    assert_allclose(result.make_whole.loc["Peaker"], [1, 600, 3600, 3000])
    assert result.market["cost"].sum() == pytest.approx(3000 + 3600)
    assert set(result.market["status"]) == {"optimal"}


@ENGINES
def test_minimum_times_carry_over_midnight(solver):
    peaker = unit(50, p_min=30, min_up=3, min_down=2, initial_hours=-1)
    result = ifmarket.clear(day([80, 120, 80, 80, 80], "2026-03-02 22:00", Base=unit(10), Peaker=peaker), solver=solver)
    assert result.commitment["Peaker"].tolist() == [0, 1, 1, 1, 0]


@ENGINES
def test_a_unit_starts_to_its_minimum_load_and_stops_from_it(solver):
    slow = unit(10, p_min=30, start_cost=0, ramp_up=20, ramp_down=20)
    result = ifmarket.clear(day([10, 100, 100, 100, 100, 10], Slow=slow, Quick=unit(50)), solver=solver)
    assert_allclose(result.dispatch["Slow"], [0, 30, 50, 50, 30, 0], atol=1e-7)


def least_cost(units, demand):
    """Every schedule that keeps the minimum times, dispatched in merit order with a dear unit that has no limits."""

    def keeps_times(on, u):
        runs = [(state, len(list(run))) for state, run in groupby(on)]
        return all(length >= (u["min_up"] if state else u["min_down"]) for state, length in runs[1:-1])

    best, ordered = np.inf, sorted(units, key=lambda u: u["theta1"])
    choices = [[on for on in product([0, 1], repeat=len(demand)) if keeps_times(on, u)] for u in ordered]
    for schedule in product(*choices):
        pairs = list(zip(ordered, np.array(schedule), strict=True))
        left = demand - sum(u["p_min"] * on for u, on in pairs)
        cost = np.inf if (left < 0).any() else 0
        for u, on in pairs:
            more = np.minimum(left, (u["p_max"] - u["p_min"]) * on)
            cost += u["theta1"] * (u["p_min"] * on + more).sum() + u["start_cost"] * (np.diff(on) > 0).sum()
            left = left - more
        best = min(best, cost + 200 * left.sum())
    return best


@pytest.mark.slow
@ENGINES
@pytest.mark.parametrize("seed", range(4))
def test_commitment_agrees_with_brute_force(seed, solver):
    random = np.random.default_rng(seed)
    demand = random.uniform(20, 200, 6).round()
    times = random.integers(1, 4, (2, 2)).tolist()
    units = [
        unit(random.uniform(10, 60), p_min=random.uniform(20, 60), start_cost=random.uniform(0, 900))
        | {"min_up": up, "min_down": down}
        for up, down in times
    ]
    result = ifmarket.clear(day(demand, A=units[0], B=units[1], Dear=unit(200, 500)), solver=solver)
    assert result.market["cost"].sum() == pytest.approx(least_cost(units, demand), rel=1e-4)


def mesh(seed, **columns):
    """The three-bus market over midnight, with ramps and a battery behind the full line."""
    random, scenario = np.random.default_rng(seed), ifmarket.load_scenario("three-bus")
    periods = pd.date_range("2026-03-02 19:00", periods=9, freq="h", name="period")
    rows = random.integers(200, size=9)
    return ifmarket.Scenario(
        scenario.suppliers.assign(ramp_up=random.uniform(30, 80, 6), ramp_down=90, **columns),
        market=scenario.market.iloc[rows].set_axis(periods).drop(columns="price"),
        loads=scenario.loads.iloc[rows].set_axis(periods),
        lines=scenario.lines,
        storage=pd.DataFrame(battery(bus="south", initial=20)["storage"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_day_equals_its_model(seed):
    fast, model = (ifmarket.clear(mesh(seed), solver=solver) for solver in (None, "highs"))
    assert (fast.shadow_prices > 0).any(axis=None)
    for name in ("dispatch", "prices", "flows", "stored"):
        assert_allclose(getattr(fast, name), getattr(model, name), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "gurobi", "cplex", "xpress", "scip", "glpk", "cbc"])
def test_each_solver_commits_and_prices_a_day(solver):
    if not ifmarket.installed_solvers().loc[solver, "installed"]:
        pytest.skip(f"{solver} is not installed")
    scenario = mesh(0, beta=0.0, p_min=40.0, start_cost=150.0, min_up=2)
    scenario = scenario.replace(market=scenario.market[:4], loads=scenario.loads[:4])
    fast, named = ifmarket.clear(scenario), ifmarket.clear(scenario, solver=solver)
    assert named.market["cost"].sum() == pytest.approx(fast.market["cost"].sum(), rel=2e-4)
    assert named.market["gap"].max() <= 2e-4


@pytest.mark.slow
def test_commitment_with_slopes_agrees_with_a_solver_that_takes_squares():
    if not ifmarket.installed_solvers().loc["scip", "installed"]:
        pytest.skip("scip is not installed")
    units = {
        name: unit(cost, p_min=30, start_cost=200) | {"beta": 0.3}
        for name, cost in zip("ABC", (10, 20, 30), strict=True)
    }
    scenario = day([60, 150, 240, 100, 200], **units)
    fast, named = ifmarket.clear(scenario), ifmarket.clear(scenario, solver="scip")
    assert_allclose(fast.dispatch, named.dispatch, atol=1e-3)
    assert_allclose(fast.market["price"], named.market["price"], atol=1e-3)


@pytest.mark.slow
def test_a_time_limit_gives_the_best_schedule_and_its_gap():
    """A limit on the solutions found stands in for the clock."""
    random = np.random.default_rng(0)
    sizes = random.uniform(40, 160, 14)
    units = {
        f"G{k}": unit(random.uniform(20, 25), mw, p_min=0.9 * mw, start_cost=random.uniform(100, 500), min_up=3)
        for k, mw in enumerate(sizes)
    }
    scenario = day(random.uniform(300, 1000, 8), Dear=unit(300, 2000), **units)
    solver = ifmarket.Solver("highs", gap=0, options={"mip_max_improving_sols": 1})
    result = ifmarket.clear(scenario, solver=solver)
    assert set(result.market["status"]) == {"time limit"}
    assert result.market["gap"].min() > 0
    assert "best schedule found" in result.warnings[0] and "not proven" in result.headline()[-1]
    assert_allclose(result.dispatch.sum(axis=1), scenario.market["demand"])


def test_a_limit_alone_reaches_the_compiled_day():
    scenario = day([80, 110, 90], Base=unit(10), Peaker=unit(50, p_min=30, start_cost=400))
    with pytest.raises(ifmarket.SolverLimitError, match="no schedule within its time limit"):
        ifmarket.clear(scenario.replace(settings={"solver": {"time_limit": 1e-9}}))
    assert ifmarket.clear(scenario.replace(settings={"solver": {"gap": 0.01}})).commitment["Peaker"].iloc[1] == 1


@ENGINES
@pytest.mark.parametrize("coupled", [{}, {"ramp_up": 500}])
def test_load_is_shed_at_the_cap_after_offers_at_the_cap(solver, coupled):
    scenario = day([50, 130, 230], settings={"price_cap": 300}, A=unit(10, **coupled), B=unit(300), C=unit(400))
    result = ifmarket.clear(scenario, solver=solver)
    assert_allclose(result.market[["price", "shed"]], [[10, 0], [300, 0], [300, 30]], atol=1e-5)
    assert "30.00 MW of demand is shed" in result.warnings[0]


@ENGINES
def test_load_is_shed_only_behind_the_full_line(solver):
    scenario = ifmarket.Scenario(
        pd.DataFrame({"supplier": ["A"], "bus": "x", "theta1": 10, "beta": 0.1, "p_max": 500}),
        lines=pd.DataFrame({"line": ["tie"], "from_bus": "x", "to_bus": "y", "reactance": 0.1, "limit": 60}),
        loads=pd.DataFrame({"period": [1], "x": -10, "y": 100}),
        settings={"price_cap": 300},
    )
    result = ifmarket.clear(scenario, solver=solver)
    assert_allclose(result.prices, [[15, 300]])
    assert_allclose(result.market["shed"], 40)


@pytest.mark.slow
@pytest.mark.parametrize("demand", [80, 150, 190, 260])
def test_the_best_response_under_a_cap_agrees_with_brute_force_and_the_model(demand):
    units = {name: unit(cost) | {"beta": 0.2} for name, cost in (("A", 10), ("B", 20))}
    scenario = day([demand], settings={"price_cap": 45}, **units)

    def bidding(bid):
        return scenario.replace(bids=pd.DataFrame({"A": bid, "B": 22.0}, scenario.market.index))

    many = day([demand] * 451, settings={"price_cap": 45}, **units)
    many = ifmarket.clear(many.replace(bids=pd.DataFrame({"A": np.arange(451) / 10, "B": 22.0}, many.market.index)))
    most = ((many.market["price"] - 10 - 0.1 * many.dispatch["A"]) * many.dispatch["A"]).max()
    for solver in (None, "highs"):
        assert ifmarket.respond(bidding(10.0), "A", solver=solver).profits["A"].item() == pytest.approx(most, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demand", "slow", "named"),
    [
        ([10, 10, 90], {"ramp_up": 20}, "in 2026-03-02 02:00, Slow would pass its ramp_up by 40 MW"),
        ([90, 10, 10], {"ramp_down": 20}, "in 2026-03-02 01:00, Slow would pass its ramp_down by 40 MW"),
        ([90, 10, 90], {"p_min": 50, "min_down": 2}, "Slow would start before its min_down is over"),
        ([10, 150, 10], {"ramp_up": 500}, "in 2026-03-02 01:00, the market is short of supply by 30 MW|01:00: demand"),
    ],
)
@ENGINES
def test_an_infeasible_day_names_the_hour_and_the_constraint(solver, demand, slow, named):
    with pytest.raises(InputError, match=named):
        ifmarket.clear(day(demand, Slow=unit(10, **slow), Quick=unit(50, 20)), solver=solver)


@ENGINES
def test_an_extension_can_ask_for_the_whole_day(solver):
    @ifmarket.whole_day
    def fuel_limit(model):
        model.fuel = pyo.Constraint(expr=sum(model.dispatch[t, "Cheap"] for t in model.periods) * model.hours <= 120)

    scenario = day([60, 100], Cheap=unit(10), Dear=unit(50) | {"beta": 1}).replace(extensions=[fuel_limit])
    result = ifmarket.clear(scenario, solver=solver)
    assert_allclose(result.dispatch, [[40, 20], [80, 20]], atol=1e-5)
    assert_allclose(result.shadow_prices["fuel"], -60, atol=1e-5)


@pytest.mark.slow
def test_an_extension_of_the_day_may_use_flows_and_labels():
    @ifmarket.whole_day
    def steady_flow(model):
        @model.Constraint([t for t in model.periods if t and model.labels[t].hour > 20])
        def steady(m, t):
            return m.period[t].flow["north-east"] == m.period[t - 1].flow["north-east"] + 1

    fast, model = (ifmarket.clear(mesh(0).replace(extensions=[steady_flow]), solver=name) for name in (None, "highs"))
    assert_allclose(fast.flows["north-east"].diff()[2:5], 1)
    assert_allclose(fast.prices, model.prices, atol=1e-4)


@ENGINES
def test_a_start_is_made_only_if_it_pays_with_the_days_extra_cost(solver):
    """Running Peaker saves 2 * 50 * (50 - 10 - 5) = 3,500."""

    @ifmarket.whole_day
    def levy(model):
        model.extra_cost.expr += 5 * sum(model.dispatch[t, "Peaker"] for t in model.periods)

    for start_cost, total in ((3400, 4900), (3600, 5000)):
        scenario = day([50, 50], Dear=unit(50), Peaker=unit(10, start_cost=start_cost, initial_hours=-1))
        result = ifmarket.clear(scenario.replace(extensions=[levy]), solver=solver)
        assert result.market["cost"].sum() == pytest.approx(total)


def test_the_days_model_can_be_built_edited_and_solved():
    model = ifmarket.build_day(day([40, 100], Slow=unit(10, ramp_up=20), Quick=unit(50)))
    model.ramps.most_rise[1, "Slow"] = 30
    assert ifmarket.solve(model).objective == pytest.approx(1100 + 1500)
    assert model.dual[model.period[1].balance["system"]] == pytest.approx(50)


@pytest.mark.parametrize(("hours_off", "prices"), [(1.5, [10, 10]), (1, [100, 10]), (0.25, [100, 100])])
def test_time_served_before_the_day_need_not_be_whole_periods(hours_off, prices, folder):
    path = folder(
        suppliers=f"supplier,theta1,p_max,min_down,initial_hours\nA,10,100,1.5,{-hours_off}\nB,100,200,,\n",
        market="period,demand\n2026-03-02 00:00,50\n2026-03-02 01:00,50\n",
    )
    assert_allclose(ifmarket.clear(ifmarket.load_scenario(path)).market["price"], prices)
