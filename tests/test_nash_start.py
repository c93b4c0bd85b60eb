"""The stacked Nash model's start, and what a time limit leaves."""

from functools import cache

import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket import Solver
from ifmarket.games.lines.equilibrium import nash
from tests.test_models import market, values


@cache
def three_bus():
    scenario = ifmarket.load_scenario("three-bus")
    scenario = scenario.replace(forecast=scenario.forecast.iloc[[1]])
    return scenario, ifmarket.equilibrium(scenario)


@pytest.mark.slow
def test_the_start_is_the_incumbent_at_a_limit():
    scenario, expected = three_bus()
    model, one_node = ifmarket.build_nash(scenario), Solver("highs", options={"mip_max_nodes": 1})
    with pytest.raises(ifmarket.SolverLimitError):
        ifmarket.solve(model, one_node)
    assert model.price.value is None
    solved = ifmarket.solve(model, one_node, keeps_incumbent=True)
    assert not solved.is_optimal
    assert not solved.bound > solved.objective
    assert_allclose(values(model.bid), expected.bids.iloc[0], atol=1e-4)


@pytest.mark.parametrize("guess", [50, 10])
def test_a_start_does_not_change_the_answer(guess):
    """The first guess is right, and no equilibrium gives A only 10 MW."""
    model = ifmarket.build_nash(market(100, [10, 10], p_max=[60, 60]))
    model.starting_point[model.dispatch["A"]] = guess
    assert ifmarket.solve(model).objective == pytest.approx(20)


@pytest.mark.slow
def test_a_start_at_a_dearer_equilibrium_is_improved_on():
    model = ifmarket.build_nash(market(100, [10, 10], p_max=[60, 60]))
    model.starting_point.update([(model.dispatch["A"], 40), (model.dispatch["B"], 60)])
    assert ifmarket.solve(model).objective == pytest.approx(20)


@pytest.mark.slow
def test_a_time_limit_too_short_for_any_solve_gives_the_start_with_an_unproven_regret():
    scenario, expected = three_bus()
    result = ifmarket.equilibrium(scenario, solver=Solver("highs", time_limit=1e-6))
    assert_allclose(result.bids, expected.bids, atol=1e-4)
    period = result.market.iloc[0]
    assert (period["status"], period["regret_proven"]) == ("local", False)
    assert period["regret"] == pytest.approx(0, abs=1e-4)
    assert any("highs stopped at its time limit in 1 period" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_regret_at_a_time_limit_is_that_of_the_bids_returned(monkeypatch):
    """At cost, each earns 125. Against 10, its best is 500 / 3."""
    monkeypatch.setattr(nash, "starting_bids", lambda market, t, costs: costs[t])
    result = ifmarket.equilibrium(market(100, [10, 10], p_max=[200, 200]), solver=Solver("highs", time_limit=1e-9))
    assert_allclose(result.bids, [[10, 10]])
    period = result.market.iloc[0]
    assert (period["status"], period["regret_proven"]) == ("approximate", True)
    assert period["regret"] == pytest.approx(500 / 3 - 125)
