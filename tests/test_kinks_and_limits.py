"""Histories in which limits and kinks hide most of the costs: every number given must still be right."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.markets import costs_of, kinked, limited, outcomes_only, theta_error

SEEDS = 1, 7, 13, 22


@cache
def history_of(seed):
    return ifmarket.simulate(kinked(seed))


def covered(costs, history, slack=0.0):
    truth = costs_of(history).mean()
    return ~(costs["cost_low"] > truth + slack) & ~(costs["cost_high"] < truth - slack)


def rounded(history):
    return history.replace(dispatch=history.dispatch.round(1), market=history.market.round({"price": 2}))


def spiked(history):
    factor = np.where(np.arange(len(history.market)) % 20, 1, 4)
    return history.replace(market=history.market.assign(price=history.market["price"] * factor))


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [lambda history: history, rounded, spiked], ids=["exact", "rounded", "spiked"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_unit_that_is_mostly_on_kinks_gets_its_cost_or_only_bounds(seed, recorded):
    history = history_of(seed)
    found = ifmarket.estimate(outcomes_only(recorded(history)))
    assert found.summary["set_aside"]["on a kink"] > 20
    assert theta_error(found, history) < 0.01
    assert covered(found.costs, history, 0.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_kinks_are_not_taken_for_a_misfit(seed):
    assert not ifmarket.estimate(outcomes_only(history_of(seed))).summary["misfit"]


def test_a_fall_in_cost_is_not_taken_for_kinks():
    scenario = limited(0, 8, 300)
    suppliers = scenario.suppliers.assign(theta_fall=-0.3, p_min=0.0)
    suppliers.loc["U7", "theta1"] = 90  # always idle, so that any period could be a kink
    market = scenario.market.assign(fall=1.0 * (np.arange(300) > 120))
    history = ifmarket.simulate(scenario.replace(suppliers=suppliers, market=market, settings={"drivers": ["fall"]}))
    hidden = outcomes_only(history).replace(market=history.market.drop(columns="fall"), settings={"drivers": []})
    assert "implied costs often stray from one line" in ifmarket.estimate(hidden).summary["misfit"]


@pytest.mark.slow
def test_intervals_cover_the_truth_when_noise_decides_who_is_at_a_limit():
    hits = []
    for seed in range(12):
        history = history_of(seed)
        bids = history.bids * np.random.default_rng(seed).uniform(0.98, 1.02, history.bids.shape)
        noisy = history.replace(bids=bids, dispatch=None, market=history.market.drop(columns="price"))
        costs = ifmarket.estimate(noisy).costs
        hits += list(covered(costs, history)[costs["cost"].notna()])
    assert np.mean(hits) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_slopes_come_back_where_limits_bind(seed):
    history = ifmarket.simulate(limited(seed, 8, 300, owners=4, contracts=True))
    costs = ifmarket.estimate(outcomes_only(history, "beta")).costs.dropna(subset="cost")
    assert len(costs) >= 6
    assert_allclose(costs["beta"], history.suppliers["beta"][costs.index], rtol=1e-4)
    assert_allclose(costs["cost"], costs_of(history).mean()[costs.index], rtol=1e-4)


def test_an_assumed_slope_widens_the_interval_to_twice_that_slope():
    history = outcomes_only(ifmarket.simulate(ifmarket.load_scenario("paper-3")), "beta")
    found = ifmarket.estimate(history, slopes="assume")
    assert (found.costs["cost_low"] <= found.sensitivity["slopes_doubled"] + 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("given", [np.floor, lambda p_min: p_min / 2, lambda p_min: 0 * p_min])
def test_a_p_min_below_the_real_one_gives_way(given):
    scenario = limited(0, 8, 300)
    scenario = scenario.replace(suppliers=scenario.suppliers.assign(p_min=0.15 * scenario.suppliers["p_max"]))
    history = outcomes_only(ifmarket.simulate(scenario))
    found = ifmarket.estimate(history.replace(suppliers=history.suppliers.assign(p_min=lambda s: given(s["p_min"]))))
    inferred = found.costs["p_min"].dropna()
    assert len(inferred) >= 2
    assert_allclose(inferred, scenario.suppliers["p_min"][inferred.index])
    assert theta_error(found, scenario) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 7, 10])
def test_output_that_strategy_holds_steady_is_not_a_minimum_load(seed):
    assert ifmarket.estimate(outcomes_only(history_of(seed), "p_min", "p_max")).costs["p_min"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_monitors_range_allows_for_units_that_have_only_bounds(seed):
    history = history_of(seed)
    mean = ifmarket.monitor(outcomes_only(history)).monitor.mean(numeric_only=True)
    truth = ifmarket.clear(kinked(seed)).market["price"].mean()
    assert mean["competitive_price_low"] - 1e-6 <= truth <= mean["competitive_price_high"] + 1e-6


@pytest.mark.slow
def test_the_backtest_foresees_a_pivotal_owner():
    history = ifmarket.simulate(limited(0, 8, 24 * 9, owners=4))
    assert (history.market["price"][-48:] > 150).sum() > 5
    assert ifmarket.backtest(outcomes_only(history)).scores.at["ifmarket", "price_mae"] < 0.1


@pytest.mark.slow
def test_a_unit_held_at_its_past_output_gives_way_to_a_low_forecast():
    history = history_of(3)  # two cheap units nearly always ran flat out
    forecast = pd.DataFrame({"demand": 50.0, "fuel_price": 20.0}, pd.Index([1000], name="period"))
    result = ifmarket.run(outcomes_only(history).replace(forecast=forecast))
    assert any("fixed output" in warning for warning in result.warnings)
    assert result.equilibrium.dispatch.to_numpy().sum() == pytest.approx(50)
