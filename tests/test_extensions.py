"""What users add to the clearing model, in every command. The four examples are those of the manual."""

import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.conftest import ROOT
from tests.markets import (
    TRIANGLE,
    grid_profits,
    limited,
    meshed,
    outcomes_only,
    periods,
    theta_error,
    with_bids,
    without_network,
)
from tests.test_solvers import licensed

ENGINES = pytest.mark.parametrize("solver", [None, "highs"])
SOLVERS = pytest.mark.parametrize("solver", [None, "highs", "glpk", "gurobi"])
TWO_UNITS = "supplier,beta,p_max,theta1\nA,0,100,10\nB,0,100,30\n"


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))[name]


def cleared(path, extension, solver):
    with licensed():
        return ifmarket.clear(ifmarket.load_scenario(path).replace(extensions=[extension]), solver=solver)


@SOLVERS
def test_reserves_by_hand(folder, solver):
    # B holds its 20 MW of the 30 required. A holds the other 10, and gives up a margin of 20 on each.
    result = cleared(folder(suppliers=TWO_UNITS, market="period,demand\n1,120\n"), example("reserves"), solver)
    assert_allclose(result.dispatch, [[90, 30]])
    assert_allclose(result.variables[["reserve[A]", "reserve[B]"]], [[10, 20]])
    assert_allclose(result.market[["price", "cost"]], [[30, 900 + 900 + 60]])
    assert result.shadow_prices["requirement"].item() == pytest.approx(22)


@SOLVERS
def test_load_shedding_by_hand(folder, solver):
    path = folder(suppliers=TWO_UNITS, market="period,demand\n1,150\n2,230\n")
    result = cleared(path, example("load_shedding"), solver)
    assert_allclose(result.market[["price", "cost"]], [[30, 2500], [1000, 4000 + 30_000]])
    assert_allclose(result.variables["shed[system]"], [0, 30], atol=1e-9)


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("ends", ["1,2", "2,1"])
def test_linear_losses_by_hand(folder, solver, ends):
    # 98% of the flow arrives, and 102% of it must be sent.
    path = folder(
        suppliers=TRIANGLE["suppliers"],
        lines=f"line,from_bus,to_bus,reactance\na,{ends},0.1\n",
        loads="period,2\n1,98\n",
    )
    result = cleared(path, example("linear_losses"), solver)
    assert_allclose(result.dispatch, [[102, 0]], atol=1e-9)
    assert_allclose(result.prices[["1", "2"]], [[10, 10 * 102 / 98]])
    assert_allclose([abs(result.flows["a"].item()), result.variables["loss[a]"].item()], [100, 4])


@SOLVERS
def test_n_minus_1_by_hand(folder, solver):
    # Without line c, all of A's output crosses line a. With it, only a third of A less B does.
    lines = "line,from_bus,to_bus,reactance,limit\na,1,2,0.1,100\nb,2,3,0.1,\nc,1,3,0.1,\n"
    result = cleared(folder(**TRIANGLE | {"lines": lines}), example("n_minus_1"), solver)
    assert_allclose(result.dispatch, [[100, 50]])
    assert_allclose(result.prices[["1", "2", "3"]], [[10, 30, 30]])
    assert result.flows["a"].item() == pytest.approx(50 / 3)
    assert result.shadow_prices["after_outage[a,c]"].item() == pytest.approx(-20)


def imports(model):
    """A supply of 2 MW for each unit of price above 20."""
    model.imported = pyo.Var(within=pyo.NonNegativeReals)
    model.extra_supply["system"].expr += model.imported
    model.extra_cost.expr += 20 * model.imported + model.imported**2 / 4


def rising_reserves(model):
    """Dear enough that every unit holds some, and the cheap ones give up output for it."""
    model.reserve = pyo.Var(model.suppliers, within=pyo.NonNegativeReals)
    model.requirement = pyo.Constraint(expr=sum(model.reserve.values()) >= 0.4 * model.demand)
    model.headroom = pyo.Constraint(model.suppliers, rule=lambda m, i: m.dispatch[i] + m.reserve[i] <= m.p_max[i])
    model.pays[model.headroom] = False
    model.extra_cost.expr += sum(0.15 * reserve**2 for reserve in model.reserve.values())


def shared_fuel(model):
    model.extra_cost.expr += 0.02 * (model.dispatch["U0"] + model.dispatch["U1"]) ** 2


def wear(model):
    model.extra_cost.expr += 3 * model.dispatch["U0"] + 0.05 * model.dispatch["U0"] ** 2


def pool(length, low=0.45, high=0.7, owners=None):
    scenario = limited(3, 5, length, owners)
    suppliers = scenario.suppliers.assign(p_min=0.0)
    demand = suppliers["p_max"].sum() * np.random.default_rng(0).uniform(low, high, length)
    return scenario.replace(suppliers=suppliers, market=scenario.market.assign(demand=demand))


def extended(name, length, owners=None):
    if name in ("linear_losses", "n_minus_1"):
        return meshed(0, 3, length, owners, 1.7 if name == "n_minus_1" else 9).replace(extensions=[example(name)])
    scenario = pool(length, 0.45, 0.55, owners) if "reserves" in name else pool(length, owners=owners)
    return scenario.replace(extensions=[globals().get(name) or example(name)])


MARKETS = [
    "reserves",
    "load_shedding",
    "linear_losses",
    "n_minus_1",
    "imports",
    "rising_reserves",
    "shared_fuel",
    "wear",
]
EACH = pytest.mark.parametrize("name", MARKETS)


@pytest.mark.slow
@EACH
def test_the_compiled_program_clears_as_the_model_does(name):
    scenario = with_bids(extended(name, 3))
    fast, model = (ifmarket.clear(scenario, solver=solver) for solver in (None, "highs"))
    assert_allclose(model.dispatch, fast.dispatch, atol=1e-4)
    assert_allclose(model.market, fast.market, atol=1e-3)
    assert ifmarket.solve(ifmarket.build_clearing(scenario)).objective == pytest.approx(fast.market["cost"].iloc[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MARKETS if name not in ("reserves", "wear")])
def test_no_point_of_a_grid_beats_the_best_response_and_its_model_earns_as_much(name):
    scenario = with_bids(extended(name, 1), spread=2)
    best = ifmarket.respond(scenario, "U0").bids[["U0"]].to_numpy()
    grid = np.append(np.linspace(0, 100, 40), best + np.linspace(-3, 3, 60))[:, None].clip(0, 100)
    profit = grid_profits(scenario, "U0", best)[0]
    assert profit >= grid_profits(scenario, "U0", grid).max() - 1e-4
    assert ifmarket.solve(ifmarket.build_best_response(scenario, "U0")).objective == pytest.approx(profit, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rising_reserves", "imports", "wear"])
def test_nor_an_owners_with_contracts(name):
    """For an owner of several units, `respond` solves the model."""
    scenario = with_bids(extended(name, 1, owners=3), spread=2).replace(
        contracts=pd.DataFrame({"O1": 25.0}, periods(1))
    )
    best = ifmarket.respond(scenario, "O1").bids.loc[:, scenario.owners == "O1"].to_numpy()
    steps = np.array([-10, -2, -0.1, 0, 0.1, 2, 10, 60])
    grid = (best + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)).clip(0, 100)
    assert grid_profits(scenario, "O1", best)[0] >= grid_profits(scenario, "O1", grid).max() - 1e-4


@pytest.mark.slow
def test_the_identity_leaves_no_gain_to_a_unit_that_trades_output_for_reserve():
    scenario = extended("rising_reserves", 1)
    history = ifmarket.simulate(scenario)
    assert (history.shadow_prices.filter(like="headroom") < -0.1).to_numpy().sum() >= 1
    for name, bid in history.bids.iloc[0].items():
        below, above = grid_profits(history, name, bid + np.array([[-1e-3], [1e-3]]))
        assert above == pytest.approx(below, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MARKETS if name != "reserves"])
def test_the_nash_model_and_the_identity_agree(name):
    """The model may have other solutions, so it is held near the one that H gives."""
    scenario = extended(name, 1)
    history, model = ifmarket.simulate(scenario), ifmarket.build_nash(scenario)
    for i, bid in history.bids.iloc[0].items():
        model.bid[i].bounds = bid - 0.1, bid + 0.1
    ifmarket.solve(model)
    assert_allclose([v.value for v in model.dispatch.values()], history.dispatch.iloc[0], atol=1e-3)
    assert model.price.value == pytest.approx(history.market["price"].item(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MARKETS if name not in ("reserves", "wear")])
def test_the_estimate_gives_theta_back(name):
    scenario = extended(name, 48)
    found = ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario)), game="lines")
    assert (found.costs["status"] == "estimated").sum() >= 4
    assert theta_error(found, scenario) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reserves", "linear_losses", "n_minus_1", "imports", "shared_fuel"])
def test_the_steps_game_finds_the_costs_of_price_takers(name):
    scenario = extended(name, 72)
    result = ifmarket.clear(scenario)
    history = scenario.replace(
        market=scenario.market.assign(price=result.market["price"]),
        **{table: getattr(result, table) for table in ("dispatch", "prices", "shadow_prices")},
    )
    assert theta_error(ifmarket.estimate(outcomes_only(history), game="steps"), scenario) < 1e-3


@ENGINES
def test_the_steps_equilibrium_with_reserves_by_hand(folder, solver):
    # A is still held to 90 MW. Its markup of 0.1 * 90 takes 9 off the margin that it gives up to hold reserve.
    scenario = ifmarket.load_scenario(folder(suppliers=TWO_UNITS, market="period,demand\n1,120\n"))
    costs = pd.DataFrame({"theta1": [10.0, 30.0], "impact": [0.1, 0], "game": "steps"}, scenario.suppliers.index)
    result = ifmarket.equilibrium(scenario.replace(extensions=[example("reserves")]), costs=costs, solver=solver)
    assert_allclose(result.market[["price", "regret"]], [[30, 0]], atol=1e-5)
    assert result.shadow_prices["requirement"].item() == pytest.approx(13)
    assert_allclose(result.profits, [[90 * 20 + 10 * 11, 20 * 11]], atol=1e-4)


def test_an_extra_cost_on_one_unit_is_that_units_cost():
    scenario = pool(2)
    suppliers = scenario.suppliers.copy()
    suppliers.loc["U0", ["theta1", "beta"]] += [3, 0.1]
    added, given = ifmarket.equilibrium(scenario.replace(extensions=[wear])), scenario.replace(suppliers=suppliers)
    assert_allclose(added.profits, ifmarket.equilibrium(given).profits, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1000, 0.001])
def test_big_m_fits_a_variable_in_other_units(rate):
    def counted(model):
        model.emitted = pyo.Var()
        model.count = pyo.Constraint(expr=model.emitted == rate * model.dispatch["U0"])
        model.cap = pyo.Constraint(expr=model.emitted <= rate * 45)

    scenario = with_bids(pool(1).replace(extensions=[counted]))
    for name in ("U0", "U2"):
        fast, model = (ifmarket.respond(scenario, name, solver=solver) for solver in (None, "highs"))
        assert_allclose(model.profits[name], fast.profits[name], atol=1e-4)


@pytest.mark.slow
def test_a_cost_stays_the_owners_through_a_chain_of_unpaid_constraints():
    def overtime(model):
        model.output, model.over = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
        model.copy = pyo.Constraint(expr=model.output == model.dispatch["U0"])
        model.excess = pyo.Constraint(expr=model.over >= model.output - 10)
        model.pays[model.copy] = model.pays[model.excess] = False
        model.extra_cost.expr += 2 * model.over

    scenario = with_bids(pool(1))
    dearer = scenario.replace(suppliers=scenario.suppliers.assign(theta1=scenario.suppliers["theta1"] + 2))
    for solver in (None, "highs"):
        result = ifmarket.respond(scenario.replace(extensions=[overtime]), "U0", solver=solver)
        assert result.profits["U0"].item() == pytest.approx(ifmarket.respond(dearer, "U0").profits["U0"].item() + 20)


def test_a_shadow_price_that_units_do_not_pay():
    def quota(model):
        model.quota = pyo.Constraint(expr=model.dispatch["U0"] + model.dispatch["U1"] <= 40)
        model.pays[model.quota] = False

    scenario = with_bids(pool(1).replace(extensions=[quota]))
    result = ifmarket.respond(scenario, "U0")
    output, cost = result.dispatch["U0"].item(), scenario.suppliers.loc["U0"]
    margin = result.market["price"] - cost["theta1"] - cost["theta2"] * scenario.market["fuel_price"]
    assert result.shadow_prices["quota"].item() < 0
    assert result.profits["U0"].item() == pytest.approx(margin.item() * output - cost["beta"] / 2 * output**2)
    with pytest.raises(ifmarket.UnsupportedModelError, match="Use gurobi"):
        ifmarket.respond(scenario, "U0", solver="highs")
    with licensed():
        assert_allclose(ifmarket.respond(scenario, "U0", solver="scip").profits, result.profits, atol=1e-2)


@pytest.mark.slow
@ENGINES
def test_an_extension_may_branch_on_the_period_and_on_demand(folder, solver):
    def by_period(model):
        model.cap = pyo.Constraint(expr=model.dispatch["A"] <= {1: 90, 2: 80, 3: 70}[model.period])

    def by_demand(model):
        model.spare = pyo.Var(bounds=(0, 1))
        if model.demand > 140:
            model.cap = pyo.Constraint(expr=model.dispatch["A"] <= 60)

    path = folder(suppliers=TWO_UNITS, market="period,demand\n1,120\n2,150\n3,130\n")
    assert_allclose(cleared(path, by_period, solver).dispatch["A"], [90, 80, 70])
    assert_allclose(cleared(path, by_demand, solver).dispatch["A"], [100, 60, 100])


def test_an_extension_is_compiled_once_for_all_periods_and_afresh_at_each_command():
    calls, limit = [], [30]

    def cap(model):
        calls.append(model)
        model.cap = pyo.Constraint(expr=model.dispatch["U0"] <= limit[0] + 0.01 * model.demand)

    scenario = pool(100).replace(extensions=[cap])
    for limit[0] in (10, 5):
        assert_allclose(ifmarket.clear(scenario).dispatch["U0"], limit[0] + 0.01 * scenario.market["demand"])
    assert len(calls) == 4


@ENGINES
def test_an_unbounded_extension_is_not_called_infeasible(folder, solver):
    def free_lunch(model):
        model.lunch = pyo.Var()
        model.extra_cost.expr += model.lunch

    with pytest.raises(ifmarket.UnboundedError):
        cleared(folder(suppliers=TWO_UNITS, market="period,demand\n1,120\n"), free_lunch, solver)


RATES = {"U0": 1.0, "U1": 0.9, "U2": 0.5, "U3": 0.4, "U4": 0.1, "U5": 0.0}


def emissions_cap(model):
    model.cap = pyo.Constraint(expr=sum(rate * model.dispatch[i] for i, rate in RATES.items()) <= 190)


def capped(length, networked=False):
    scenario = meshed(0, 3, length)
    return (scenario if networked else without_network(scenario)).replace(extensions=[emissions_cap])


@pytest.mark.slow
@pytest.mark.parametrize("networked", [False, True])
def test_an_added_cap_binds_in_clearing_and_carries_through_to_the_estimate(networked):
    scenario = capped(100, networked)
    history = outcomes_only(ifmarket.simulate(scenario))
    emissions = history.dispatch @ pd.Series(RATES)
    assert emissions.max() == pytest.approx(190)
    assert 0.2 < (history.shadow_prices["cap"] < 0).mean() < 0.9
    found = ifmarket.estimate(history)
    assert found.costs["n_marginal"].min() > 60
    assert theta_error(found, scenario) < 1e-6
    unpriced = ifmarket.estimate(history.replace(shadow_prices=None))
    assert unpriced.summary["set_aside"]["an added constraint binds at an unknown price"] > 0
    assert theta_error(unpriced, scenario) < 1e-6


@pytest.mark.slow
def test_best_response_and_nash_honour_an_added_cap():
    scenario = capped(1)
    scenario = with_bids(scenario.replace(market=scenario.market.assign(demand=520.0)), spread=2)
    best, model = (ifmarket.respond(scenario, "U0", solver=solver) for solver in (None, "highs"))
    assert best.profits["U0"].item() == pytest.approx(model.profits["U0"].item(), abs=1e-4)
    assert best.profits["U0"].item() >= grid_profits(scenario, "U0", np.linspace(0, 60, 100)[:, None]).max() - 1e-6
    fast, stacked = ifmarket.equilibrium(scenario), ifmarket.build_nash(scenario)
    ifmarket.solve(stacked)
    assert (fast.dispatch @ pd.Series(RATES)).item() == pytest.approx(190)
    assert_allclose([bid.value for bid in stacked.bid.values()], fast.bids.iloc[0], atol=1e-4)


def test_an_interface_limit_on_flows_equals_a_line_limit():
    scenario = meshed(0, 3, 3)
    limit = scenario.lines["limit"].iloc[-1]

    def interface(model):
        model.interface = pyo.Constraint(expr=pyo.inequality(-limit, model.flow["L20"], limit))

    added = scenario.replace(lines=scenario.lines.assign(limit=np.nan), extensions=[interface])
    for solver in (None, "highs"):
        assert_allclose(ifmarket.clear(added, solver=solver).prices, ifmarket.clear(scenario).prices, atol=1e-6)


def integer(model):
    model.on = pyo.Var(within=pyo.Binary)


def nonlinear(model):
    model.square = pyo.Constraint(expr=model.dispatch["U0"] ** 2 <= 100)


def changes_a_bound(model):
    model.dispatch["U0"].setub(1)


def concave(model):
    model.extra_cost.expr -= model.dispatch["U0"] * model.dispatch["U1"]


def reads_bids(model):
    model.on_bid = pyo.Constraint(expr=model.dispatch["U0"] <= model.alpha["U0"])


def branches_on_bids(model):
    model.extra_cost.expr += (10 - model.alpha["U0"] - abs(10 - model.alpha["U0"])) * model.dispatch["U0"]


def replaces_a_sum(model):
    model.del_component(model.extra_cost)
    model.extra_cost = pyo.Expression(expr=5 * model.dispatch["U0"])


def crosses_limits(model):
    model.range = pyo.Constraint(expr=(model.demand, model.dispatch["U0"], 10))
    model.pays[model.range] = False


EARLIER = []


def ramping(model):
    EARLIER.append(model)
    model.ramp = pyo.Constraint(expr=model.dispatch["U0"] - EARLIER[0].dispatch["U0"] <= 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extension", "message"),
    [
        (integer, 'integer variable "on"'),
        (nonlinear, '"square" is nonlinear'),
        (concave, r"not convex in dispatch\[U0\]"),
        (reads_bids, '"on_bid" depends on the bids'),
        (branches_on_bids, 'function of "alpha"'),
        (replaces_a_sum, "changed the component extra_cost"),
        (crosses_limits, "lower limit of U0 is above"),
        (ramping, '"ramp" couples periods'),
        (changes_a_bound, r"changed dispatch\[U0\]"),
    ],
)
def test_what_cannot_be_carried_through_is_refused_by_name(extension, message):
    with pytest.raises(ifmarket.InputError, match=message):
        ifmarket.equilibrium(limited(0).replace(extensions=[extension]))


def test_a_folders_code_runs_only_when_allowed(folder, cli, tmp_path):
    path = folder(**TRIANGLE, scenario='extensions = ["rules.py:must_run"]')
    (path / "rules.py").write_text(
        "import pathlib, pyomo.environ as pyo\npathlib.Path('ran').touch()\n"
        "def must_run(model):\n    model.must = pyo.Constraint(expr=model.dispatch['B'] >= 100)\n"
    )
    assert "--allow-extensions" in cli("clear", path, status=2).errors
    assert not (tmp_path / "ran").exists()
    assert cli("clear", path, "--allow-extensions").table("dispatch")["B"].item() == pytest.approx(100)
