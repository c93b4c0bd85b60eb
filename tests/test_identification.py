"""What the data can and cannot tell: statuses, intervals, slopes, bounds and sensitivity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from benchmarks.noise import coverage
from ifmarket.paper.setup import paper_market
from tests.markets import costs_of, limited, outcomes_only, rich, theta_error


def history_of(count=5, length=200, noise=0.01, seed=0, fuel=(10, 30)):
    scenario = paper_market(count).replace(settings={"simulate": {"demand": [50, 100], "fuel_price": list(fuel)}})
    return ifmarket.simulate(scenario, periods=length, noise=noise, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "length", "least"), [("uniform", 200, 0.92), ("gaussian", 200, 0.92), ("correlated", 1000, 0.88)]
)
def test_intervals_cover_the_truth(kind, length, least):
    assert least <= np.mean([coverage(10, length, kind, seed) for seed in range(12)]) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "minimax", "random-search"])
@pytest.mark.parametrize("fuel", [(20, 20), (19.99, 20.01)])
def test_a_steady_fuel_price_gives_only_a_level(fuel, method):
    history = history_of(fuel=fuel)
    costs = ifmarket.estimate(history, method=method, max_iter=50).costs
    assert (costs["status"] == "level-only").all()
    assert costs[["theta2", "theta2_low", "theta2_high"]].isna().all(axis=None)
    assert_allclose(costs["theta1"], costs["cost"])
    assert_allclose(costs["cost"], costs_of(history).mean(), rtol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "random-search"])
@pytest.mark.parametrize("length", [1, 3, 9])
def test_a_short_history_gives_no_number(length, method):
    history = history_of(length=length)
    found = ifmarket.estimate(history, method=method)
    assert found.costs[["cost", "theta1", "theta2"]].isna().all(axis=None)
    assert any("no cost was estimated" in warning for warning in found.warnings)
    with pytest.raises(ifmarket.InputError, match="too short"):
        ifmarket.run(history)


def test_drivers_that_move_together_are_named_and_a_known_coefficient_frees_the_other():
    scenario = rich(0)
    scenario = scenario.replace(market=scenario.market.assign(carbon_price=lambda m: 0.8 * m["fuel_price_gas"]))
    history = outcomes_only(ifmarket.simulate(scenario))
    found = ifmarket.estimate(history)
    assert list(found.costs["status"]) == ["level-only", "estimated"] * 4
    assert any("carbon_price and fuel_price_gas move together" in warning for warning in found.warnings)
    rate = scenario.suppliers.at["U0", "theta_carbon_price"]
    freed = ifmarket.estimate(history, bounds={"U0.theta_carbon_price": (rate, rate)})
    assert freed.costs.at["U0", "theta2"] == pytest.approx(scenario.suppliers.at["U0", "theta2"])


@pytest.mark.slow
def test_any_column_can_be_a_driver():
    scenario = limited(0, length=80)
    market = scenario.market.assign(heat=np.random.default_rng(0).uniform(-5, 5, 80))
    scenario = scenario.replace(
        market=market, suppliers=scenario.suppliers.assign(theta_heat=0.2), settings={"drivers": ["heat"]}
    )
    assert theta_error(ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario))), scenario) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 3))
def test_limits_and_kinks_do_not_bias_the_estimate(seed):
    scenario = rich(seed, size=(250, 550)) if seed % 2 else limited(seed, 8, 300)
    history = outcomes_only(ifmarket.simulate(scenario))
    for method in ("auto", "least-squares", "minimax"):
        found = ifmarket.estimate(history, method=method)
        assert found.set_aside["at maximum"].sum() > 0
        assert theta_error(found, scenario) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "noise"), [(0, 0), (1, 0.01), (2, 0), (3, 0.01)])
def test_bounds_contain_the_truth(seed, noise):
    scenario = limited(seed, 8, 200, owners=4, contracts=True, demand_slope=2.0)
    suppliers = scenario.suppliers.assign(p_min=0.0)
    suppliers.loc["U0", ["theta1", "theta2", "beta", "p_max"]] = 0.5, 0.2, 0.02, 20
    suppliers.loc["U1", "theta1"] = 70
    scenario = scenario.replace(suppliers=suppliers)
    costs = ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario, noise=noise))).costs
    truth = costs_of(scenario).mean()
    assert list(costs["status"][:2]) == ["bounded"] * 2
    assert costs[["cost", "theta1", "theta2"]][:2].isna().all(axis=None)
    assert truth["U0"] <= costs.at["U0", "cost_high"] < 40
    assert 15 < costs.at["U1", "cost_low"] <= truth["U1"]
    assert np.isnan([costs.at["U0", "cost_low"], costs.at["U1", "cost_high"]]).all()


@pytest.mark.slow
def test_a_unit_that_was_never_available_is_unknown():
    scenario = limited(0, length=60, demand_slope=1.0)
    scenario = scenario.replace(availability=pd.DataFrame({"U2": 0.0}, scenario.market.index))
    row = ifmarket.estimate(ifmarket.simulate(scenario)).costs.loc["U2"]
    assert row["status"] == "unknown"
    assert row[["cost", "cost_low", "cost_high"]].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_limits_that_are_not_published_are_inferred(seed):
    scenario = limited(seed, 8, 400, demand_slope=3.0)
    found = ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario), "p_min", "p_max"))
    inferred = found.costs[["p_min", "p_max"]].stack().dropna()
    assert len(inferred) >= 3
    assert_allclose(inferred, scenario.suppliers[["p_min", "p_max"]].stack()[inferred.index])
    assert theta_error(found, scenario) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_noisy_meters_and_hidden_minimum_loads(seed):
    scenario = limited(seed, 8, 1500, demand_slope=3.0)
    history = outcomes_only(ifmarket.simulate(scenario), "p_min")
    metered = (
        history.dispatch
        + np.random.default_rng(seed).normal(0, 0.003, history.dispatch.shape) * scenario.suppliers["p_max"].to_numpy()
    )
    found = ifmarket.estimate(history.replace(dispatch=metered))
    often = found.costs[found.costs["n_marginal"] > 200]
    assert len(often) >= 5
    assert_allclose(often["cost"], costs_of(scenario).mean()[often.index], rtol=0.01)
    assert any("meters read below zero" in warning for warning in found.warnings)


@pytest.mark.slow
def test_every_observation_is_used_or_counted():
    history = outcomes_only(ifmarket.simulate(limited(1, 6, 200)))
    history = history.replace(dispatch=history.dispatch.mask(np.random.default_rng(0).random((200, 6)) < 0.02))
    found = ifmarket.estimate(history)
    assert (found.set_aside.drop(columns="outlier").sum(axis=1) + found.costs["n_marginal"] == 200).all()
    assert found.summary["set_aside"]["a reading is missing"] > 0
    assert theta_error(found, limited(1, 6, 200)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", [lambda: paper_market(3), lambda: rich(2), lambda: limited(4, 8, 500, demand_slope=3.0)]
)
def test_slopes_come_back_exactly_from_clean_data(scenario):
    scenario = scenario()
    found = ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario), "beta"))
    assert (found.costs["beta_source"] == "estimated").all()
    assert_allclose(found.costs["beta"], scenario.suppliers["beta"], rtol=1e-5)
    assert theta_error(found, scenario) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5, 10])
def test_slopes_under_noise(count):
    history = history_of(count, 2000)
    costs = ifmarket.estimate(outcomes_only(history, "beta")).costs
    errors = (costs[["beta", "theta1", "theta2"]] / history.suppliers - 1).abs()
    assert errors["beta"].mean() < 0.03
    assert errors[["theta1", "theta2"]].mean(axis=None) < 0.01


@pytest.mark.parametrize("noise", [0, 0.01])
def test_two_suppliers_slopes_are_not_identified(noise):
    found = ifmarket.estimate(outcomes_only(history_of(2, 2000, noise), "beta"))
    assert (found.costs["beta_source"] == "assumed").all()
    assert any("not identified" in warning for warning in found.warnings)


def test_steady_demand_is_a_weak_instrument():
    scenario = paper_market(4).replace(settings={"simulate": {"demand": [75, 75.01], "fuel_price": [10, 30]}})
    found = ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario, noise=0.01), "beta"))
    assert (found.costs["beta_source"] == "assumed").all()
    assert any("weak instrument" in warning for warning in found.warnings)


def test_sensitivity_equals_estimating_again():
    history = outcomes_only(ifmarket.simulate(rich(0)))
    found = ifmarket.estimate(history)
    others = {
        "slopes_doubled": history.replace(
            suppliers=history.suppliers.assign(beta=2 * history.suppliers["beta"]), settings={"alpha_min": -500}
        ),
        "no_contracts": history.replace(contracts=None),
    }
    for name, other in others.items():
        assert_allclose(
            found.sensitivity[name], ifmarket.estimate(other, method="least-squares").costs["cost"], rtol=0.02
        )
    assert_allclose(found.sensitivity["competitive"], ifmarket.simulate(rich(0)).bids.mean())
    assert_allclose(found.costs["sensitivity_high"], found.sensitivity.max(axis=1))


@pytest.mark.slow
def test_wrong_ownership_is_noticed():
    history = outcomes_only(ifmarket.simulate(rich(0), noise=0.002))
    assert not ifmarket.estimate(history).summary["misfit"]
    found = ifmarket.estimate(
        history.replace(contracts=None, suppliers=history.suppliers.assign(owner=["O0"] * 7 + ["O1"]))
    )
    assert set(found.summary["misfit"]) >= {"implied costs are often negative", "implied costs move with demand"}


def test_past_bids_alone_are_a_history():
    history = ifmarket.simulate(limited(0, length=100))
    found = ifmarket.estimate(history.replace(dispatch=None, market=history.market.drop(columns="price")))
    assert theta_error(found, history) < 1e-6


def test_step_offers_are_a_history_and_their_outer_bands_are_ignored():
    scenario = limited(0, length=60)
    suppliers = scenario.suppliers.assign(p_min=10.0, p_max=410.0)
    history = ifmarket.simulate(scenario.replace(suppliers=suppliers))
    rows = []
    for (period, name), bid in history.bids.stack().items():
        steps = [(bid + suppliers.at[name, "beta"] * middle, 50) for middle in range(35, 410, 50)]
        rows += [(period, name, *step) for step in [(-1000, 10), *steps, (14_000, 30)]]
    offers = pd.DataFrame(rows, columns=["period", "supplier", "price", "mw"])
    found = ifmarket.estimate(
        ifmarket.Scenario(
            pd.DataFrame(index=suppliers.index),
            offers=offers,
            market=history.market,
            settings={"offer_band": [0, 1000]},
        )
    )
    assert_allclose(found.costs["beta"], suppliers["beta"])
    assert theta_error(found, history) < 1e-6


def test_one_outcome_repeated_is_not_many_observations():
    scenario = limited(0, length=50)
    steady = scenario.replace(market=scenario.market.assign(demand=150.0, fuel_price=20.0))
    assert ifmarket.estimate(ifmarket.simulate(steady)).costs["cost"].isna().all()
