import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.market.clearing import clear_market
from ifmarket.market.horizon import Horizon
from ifmarket.market.markup import regimes_at
from tests.markets import (
    TRIANGLE,
    costs_of,
    grid_profits,
    limited,
    meshed,
    outcomes_only,
    periods,
    theta_error,
    with_bids,
    without_network,
)
from tests.reference import clear_network


@pytest.mark.parametrize("solver", [None, "highs"])
def test_hand_worked_triangle(folder, solver):
    # Line c carries two thirds of A and one third of B, so A = 90. One more MW at bus 3 is 2 from B, less 1 from A.
    result = ifmarket.clear(ifmarket.load_scenario(folder(**TRIANGLE)), solver=solver)
    assert_allclose(result.dispatch.iloc[0], [90, 60])
    assert_allclose(result.prices.loc[1, ["1", "2", "3"]], [10, 30, 50])
    assert_allclose(result.flows.iloc[0], [10, 70, 80])
    assert_allclose(result.shadow_prices.iloc[0], [0, 0, 60], atol=1e-7)
    assert_allclose(result.energy_prices, 50)
    assert_allclose(result.congestion_prices.loc[1, ["1", "2", "3"]], [-40, -20, 0], atol=1e-7)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_disconnected_parts_have_their_own_prices(folder, solver):
    files = TRIANGLE | {"suppliers": TRIANGLE["suppliers"] + "C,9,0.5,50,70\n", "loads": "period,3,9\n1,90,20\n"}
    result = ifmarket.clear(ifmarket.load_scenario(folder(**files)), solver=solver)
    assert_allclose(result.prices.loc[1, ["3", "9"]], [10, 80])
    assert_allclose(result.congestion_prices, 0, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loads": "period,3\n1,300\n"}, "Period 1 cannot be served: line c would be over its limit by 20 MW"),
        ({"lines": TRIANGLE["lines"] + "d,1,7,0.1,\n"}, 'lines.csv, row 5, column to_bus: unknown bus "7"'),
        ({"loads": "period,3,9\n1,90,20\n"}, "around bus 9 is short of supply by 20 MW"),
    ],
)
def test_faults_are_named(folder, change, message):
    with pytest.raises(ifmarket.InputError, match=message):
        ifmarket.clear(ifmarket.load_scenario(folder(**TRIANGLE | change)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_clearing_agrees_with_the_model_and_with_a_general_solver(seed):
    scenario = with_bids(meshed(seed, limit=0.7), seed, spread=2)
    fast, model = (ifmarket.clear(scenario, solver=solver) for solver in (None, "highs"))
    assert fast.shadow_prices.max(axis=None) > 0
    assert_allclose(model.prices, fast.prices, atol=1e-6)
    dispatch, flows = clear_network(scenario, 0, scenario.bids.iloc[0].to_numpy())
    assert_allclose(fast.dispatch.iloc[0], dispatch, atol=1e-2)
    assert_allclose(fast.flows.iloc[0], flows, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kkt", "iterate"])
def test_with_slack_lines_bidding_is_that_of_a_single_price(method):
    scenario = with_bids(meshed(0, 3, 2, limit=1000, demand_slope=1.0))
    for command in (
        ifmarket.clear,
        lambda s: ifmarket.respond(s, "U2"),
        lambda s: ifmarket.equilibrium(s, method=method),
    ):
        networked, single = command(scenario), command(without_network(scenario))
        assert_allclose(networked.dispatch, single.dispatch, atol=0.02)
        assert_allclose(networked.prices.T, np.tile(single.market["price"], (3, 1)), atol=1e-3)


@pytest.mark.slow
def test_with_slack_lines_the_estimate_is_that_of_a_single_price():
    scenario = meshed(0, 4, 60, owners=4, limit=1000)
    history = ifmarket.simulate(scenario.replace(contracts=pd.DataFrame({"O1": 40.0}, periods(60))), noise=0.01)
    networked, single = ifmarket.estimate(history), ifmarket.estimate(without_network(history))
    pd.testing.assert_frame_equal(networked.costs, single.costs, atol=1e-6)


@pytest.mark.slow
def test_on_a_tree_islands_give_the_networks_costs():
    history = outcomes_only(ifmarket.load_scenario("two-zone"))
    islands, network = ifmarket.estimate(history.replace(lines=None, loads=None)), ifmarket.estimate(history)
    assert_allclose(islands.costs[["theta1", "theta2"]], network.costs[["theta1", "theta2"]], atol=1e-7)
    assert theta_error(islands, ifmarket.load_scenario("two-zone")) < 1e-7


@pytest.mark.slow
def test_small_losses_do_not_split_an_island():
    scenario = ifmarket.simulate(limited(0, 6, 150))
    factors = np.array([1, 1.004, 0.995])
    prices = pd.DataFrame(np.outer(scenario.market["price"], factors), scenario.market.index, list("xyz"))
    lossy = scenario.replace(suppliers=scenario.suppliers.assign(bus=list("xyzxyz")), prices=prices)
    assert_allclose(ifmarket.estimate(lossy).costs["cost"], costs_of(scenario).mean(), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "inverse-lp", "random-search"])
def test_a_meshed_network_gives_theta_back(method):
    scenario = ifmarket.load_scenario("three-bus")
    assert 0.3 < (scenario.prices.std(axis=1) > 1e-6).mean() < 0.7
    assert theta_error(ifmarket.estimate(outcomes_only(scenario), game="lines", method=method), scenario) < 1e-6


@pytest.mark.slow
def test_another_mesh_with_owners_contracts_and_imports():
    scenario = meshed(3, 5, 100, owners=5, demand_slope=2.0)
    scenario = scenario.replace(contracts=pd.DataFrame({"O1": 60.0, "O2": 30.0}, periods(100)))
    history = outcomes_only(ifmarket.simulate(scenario))
    assert (history.prices.std(axis=1) > 1e-6).mean() > 0.1
    assert theta_error(ifmarket.estimate(history), scenario) < 1e-6
    assert_allclose(
        ifmarket.estimate(outcomes_only(history, "beta")).costs["beta"], scenario.suppliers["beta"], rtol=1e-4
    )


@pytest.mark.slow
def test_a_dc_link_carries_through_to_the_estimate():
    scenario = meshed(1, 3, 80)
    links = pd.DataFrame({"link": ["dc"], "from_bus": "B0", "to_bus": "B2", "p_min": 0, "p_max": 15, "loss": 0.01})
    scenario = scenario.replace(links=links)
    assert theta_error(ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario))), scenario) < 1e-6


@pytest.mark.slow
def test_ignoring_the_network_misleads():
    clean = ifmarket.load_scenario("three-bus")
    bids = clean.bids * np.random.default_rng(0).uniform(0.99, 1.01, clean.bids.shape)
    cleared = ifmarket.clear(clean.replace(bids=bids, forecast=None))
    history = clean.replace(
        market=clean.market.assign(price=cleared.market["price"]),
        bids=None,
        **{table: getattr(cleared, table) for table in ("dispatch", "prices", "shadow_prices")},
    )
    errors = [
        (ifmarket.estimate(h).costs["cost"] - costs_of(history).mean()).abs().max()
        for h in (history, without_network(history))
    ]
    assert errors[0] < 0.1 < 0.5 < errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_h_agrees_with_finite_differences(seed):
    scenario = meshed(seed, 5, 1, owners=4, limit=0.6)
    game = known_stage(Horizon.history(scenario))
    base = clear_market(game.market, game.costs)
    effect = regimes_at(game.market, base).groups[0][0].effect
    own = np.flatnonzero(scenario.owners == "O1")

    def prices(unit, extra):
        suppliers = scenario.suppliers.assign(p_min=0.0)
        output = base.dispatch[0, own] + extra * (own == unit)
        suppliers.loc[suppliers.index[own], "p_min"] = suppliers.loc[suppliers.index[own], "p_max"] = output
        return (
            ifmarket.clear(scenario.replace(suppliers=suppliers)).prices.loc[1, suppliers["bus"].iloc[own]].to_numpy()
        )

    differences = np.array([(prices(unit, 0) - prices(unit, 0.01)) / 0.01 for unit in own])
    assert np.ptp(differences) > 1e-3
    assert_allclose(effect[np.ix_(own, own)], differences.T, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "buses", "solver"),
    [(0, 3, None), (1, 3, None), (2, 5, None), (3, 5, None), (0, 3, "highs"), (3, 5, "highs")],
)
def test_no_point_of_a_grid_beats_the_best_response(seed, buses, solver):
    scenario = with_bids(meshed(seed, buses, 1), seed, spread=3)
    name = scenario.suppliers.index[-1 - seed]
    best = ifmarket.respond(scenario, name, solver=solver).bids[[name]].to_numpy()
    grid = np.append(np.linspace(0, 100, 60), best + np.linspace(-4, 4, 160))[:, None].clip(0, 100)
    assert grid_profits(scenario, name, best)[0] >= grid_profits(scenario, name, grid).max() - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_nor_an_owners_across_two_buses(seed):
    scenario = with_bids(meshed(seed, 3, 1, owners=3), seed, spread=3)
    best = ifmarket.respond(scenario, "O2").bids.loc[:, scenario.owners == "O2"].to_numpy()
    steps = np.array([-15, -6, -2, -0.5, -0.05, 0, 0.05, 0.5, 1, 2, 4, 8, 15, 60])
    grid = (best + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)).clip(0, 100)
    assert grid_profits(scenario, "O2", best)[0] >= grid_profits(scenario, "O2", grid).max() - 1e-4


@pytest.mark.slow
def test_an_equilibrium_under_congestion():
    scenario = ifmarket.load_scenario("two-zone")
    scenario = scenario.replace(forecast=scenario.forecast[-1:])
    # With the tie full, each zone is the paper's market, for which there is a closed form.
    east = scenario.suppliers[3:]
    steep = east["beta"] + 1 / ((1 / east["beta"]).sum() - 1 / east["beta"])
    price = (0.75 * 590 - 170 + ((east["theta1"] + 20 * east["theta2"]) / steep).sum()) / (1 / steep).sum()
    for method in ("kkt", "iterate"):
        result = ifmarket.equilibrium(scenario, method=method)
        assert (result.market["status"].item(), result.flows["tie"].item()) == ("equilibrium", pytest.approx(170))
        assert result.prices["east"].item() == pytest.approx(price, abs=0.02)
    ifmarket.solve(model := ifmarket.build_nash(scenario))
    assert_allclose([v.value for v in model.dispatch.values()], result.dispatch.iloc[0], atol=0.05)


@pytest.mark.slow
def test_where_no_equilibrium_exists_the_result_is_approximate_and_its_regret_is_true():
    scenario = ifmarket.load_scenario("two-zone")
    loads = pd.DataFrame({"west": [0.25 * 370], "east": [0.75 * 370]}, periods(1))
    scenario = ifmarket.Scenario(
        scenario.suppliers,
        lines=scenario.lines,
        loads=loads,
        market=pd.DataFrame({"fuel_price": 20.0}, periods(1)),
        settings={"alpha_min": 0, "alpha_max": 200},
    )
    result = ifmarket.equilibrium(scenario)
    played = scenario.replace(bids=result.bids)
    gains = [
        grid_profits(played, name, bid + np.linspace(-3, 3, 61)[:, None]).max() - result.profits[name].item()
        for name, bid in result.bids.iloc[0].items()
    ]
    assert result.market["status"].item() == "approximate"
    assert 0.01 < max(gains) <= result.market["regret"].item() + 1e-6
