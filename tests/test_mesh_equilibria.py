"""The paper's game on a mesh: better responses, kinks, what the statuses mean, and what is said of them."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.games.lines.equilibrium.ascent import distant_best, with_markups
from ifmarket.games.lines.equilibrium.regime_map import Point, RegimeMap
from ifmarket.games.lines.equilibrium.regime_walk import Bidder
from ifmarket.games.lines.equilibrium.response import through_model
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.market.clearing import clear_market
from ifmarket.market.horizon import Horizon
from tests.markets import grid_profits, meshed, outcomes_only, periods, with_bids


def two_buses(suppliers, loads, limit, **settings):
    """`suppliers` are rows of name, bus, beta, theta1 and p_max. `loads` are those of the east, by period."""
    table = pd.DataFrame(suppliers, columns=["supplier", "bus", "beta", "theta1", "p_max"]).assign(theta2=0.0)
    lines = pd.DataFrame({"line": ["tie"], "from_bus": "west", "to_bus": "east", "reactance": 0.1, "limit": limit})
    index = periods(len(loads))
    return ifmarket.Scenario(
        table,
        lines=lines,
        loads=pd.DataFrame({"west": 0.0, "east": loads}, index),
        market=pd.DataFrame({"fuel_price": 1.0}, index),
        settings={"alpha_min": 0, "alpha_max": 100, **settings},
    )


def exporter(loads, rivals=8, slope=0.4, **settings):
    """A cheap unit holds its tie just full, with no congestion price. Its rivals would rather that it bound."""
    east = [(f"E{k}", "east", slope, 20 + k / 10, 1000) for k in range(rivals)]
    return two_buses([("W", "west", 0.2, 5, 500), *east], loads, 50, **settings)


def zones(demand):
    scenario = ifmarket.load_scenario("two-zone")
    loads = pd.DataFrame(np.outer(demand, [0.25, 0.75]), periods(len(demand)), ["west", "east"])
    market = pd.DataFrame({"fuel_price": 20.0}, loads.index)
    settings = {"alpha_min": 0, "alpha_max": 200}
    return ifmarket.Scenario(scenario.suppliers, lines=scenario.lines, loads=loads, market=market, settings=settings)


def gains_on_grid(scenario, result, steps):
    """By owner, the most that any combination of these changes in its bids gains in the first period."""
    played, gains = scenario.replace(bids=result.bids), {}
    for owner, bids in result.bids.iloc[0].groupby(scenario.owners):
        grid = (bids.to_numpy() + list(product([0, *steps], repeat=len(bids)))).clip(0, scenario.settings.alpha_max)
        profits = grid_profits(played, owner, grid)
        gains[owner] = profits.max() - profits[0]
    return pd.Series(gains)


@pytest.mark.parametrize("seed", range(3))
def test_pivoting_clears_as_the_solver_does_with_parallel_lines_and_a_flat_link(seed):
    scenario = meshed(seed, 5, 1, limit=0.5)
    twins = pd.concat([scenario.lines, scenario.lines.rename(index="{} twin".format)])
    links = pd.DataFrame({"link": ["dc"], "from_bus": "B0", "to_bus": "B3", "p_min": -10, "p_max": 15})
    scenario = scenario.replace(lines=twins.assign(limit=twins["limit"] / 2), links=links)
    market = known_stage(Horizon.history(scenario)).market
    bids = np.random.default_rng(seed).uniform(0, 60, (12, 10))
    solved, regimes = clear_market(market.take([0] * 12), bids), RegimeMap(market.program(0), 10)
    point = regimes.cleared(bids[-1])
    for t, target in enumerate(bids):
        *_, (last, _) = regimes.along(point, target - point.bids, 1.0)
        point = Point(target, last.regime)
        assert_allclose(point.of(point.regime.x)[:10], solved.dispatch[t], atol=1e-5)
        assert_allclose(point.of(point.regime.paid)[:10], solved.unit_price[t], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "owners", "contract"), [(0, 2, 0), (1, 3, 0), (2, 3, 90)])
def test_the_climbs_reach_the_best_response_models_optimum(seed, owners, contract):
    scenario = with_bids(meshed(seed, 3, 1, owners=owners, limit=0.7), seed)
    scenario = scenario.replace(contracts=pd.DataFrame({"O1": float(contract)}, periods(1)))
    game, bids = known_stage(Horizon.history(scenario)), scenario.bids.to_numpy()
    regimes = RegimeMap(game.market.program(0), 6)
    bidder = Bidder.of(regimes, game.market, 0, 1, game.costs[0])
    top = distant_best(bidder, regimes.cleared(bids[0]))
    assert top.profit == pytest.approx(through_model(game.market, 0, 1, game.costs, bids, None)[1], rel=1e-6)
    own_bids = with_markups(bidder, top).bids[None, bidder.units]
    assert grid_profits(scenario, "O1", own_bids)[0] == pytest.approx(top.profit, rel=1e-7)


@pytest.mark.parametrize("method", ["kkt", "iterate"])
def test_an_equilibrium_on_a_kink_is_found(method):
    # Without C the price would be 10 + 0.2 * 100 = 30. With it, 10 + 0.15 * 100 = 25, at which C stays out.
    units = [("A", "west", 0.1, 10, 500), ("B", "east", 0.1, 10, 500), ("C", "east", 0.1, 28, 500)]
    scenario = two_buses(units, [200.0], 400)
    result = ifmarket.equilibrium(scenario, method=method)
    assert result.market.loc[1, ["price", "status", "regret_proven"]].tolist() == [pytest.approx(28), "equilibrium", 1]
    assert gains_on_grid(scenario, result, np.linspace(-15, 15, 60)).max() < 1e-6


@pytest.mark.slow
def test_the_regret_of_owners_of_several_units_is_proven_and_no_grid_beats_it():
    scenario = meshed(0, 3, 1, owners=3, limit=0.9)
    result = ifmarket.equilibrium(scenario)
    assert result.market["regret_proven"].item()
    assert gains_on_grid(scenario, result, [-1, 0.3, 3, 30]).max() <= result.market["regret"].item() + 1e-6


def test_a_local_equilibrium_is_not_called_an_equilibrium():
    scenario = zones([351.0])
    result = ifmarket.equilibrium(scenario)
    regret, share, status = result.market.loc[1, ["regret", "regret_share", "status"]]
    gains = gains_on_grid(scenario, result, np.linspace(-5, 5, 101))
    assert status == "local"
    assert gains_on_grid(scenario, result, [-0.01, 0.01]).max() < 1e-9
    assert gains.max() == pytest.approx(regret, rel=0.02)
    assert share == pytest.approx(regret / result.profits[gains.idxmax()].item())
    assert "an equilibrium in 0 of 1" in result.headline()[0]


@pytest.mark.slow
def test_what_the_budget_left_unproven_is_said_and_is_no_equilibrium():
    scenario = meshed(0, 3, 1, owners=5, limit=1000)
    assert ifmarket.equilibrium(scenario).market["status"].item() == "equilibrium"
    hurried = ifmarket.equilibrium(scenario.replace(settings={"search_seconds": 1e-9}))
    assert hurried.market.loc[1, ["status", "regret_proven"]].tolist() == ["local", False]
    for words in ("could not be ruled out", "only a lower bound", "Raise search_seconds"):
        assert any(words in warning for warning in hurried.warnings)


def test_no_headline_hides_a_period_far_from_equilibrium():
    scenario = exporter([100.0], rivals=2)
    result, study = ifmarket.equilibrium(scenario), ifmarket.whatif(scenario, change={"tie.limit": 1000})
    assert result.market["regret_share"].item() > 0.01
    for headline in (result.headline(), study.headline()):
        assert "1 of 1 period far from equilibrium" in headline[-1]
        assert "--game steps" in headline[-1]
    assert study.headline()[-1].startswith("Before the change")
    assert study.market.loc[1, ["status_before", "status"]].tolist() == ["approximate", "equilibrium"]


@pytest.mark.slow
def test_run_does_not_trust_bids_far_from_equilibrium():
    history = ifmarket.simulate(zones(np.random.default_rng(0).uniform(400, 520, 24)))
    ahead = pd.DataFrame({"demand": [385.0], "fuel_price": 20.0}, pd.Index([25], name="period"))
    result = ifmarket.run(history.replace(forecast=ahead), game="lines")
    assert_allclose(result.fit["modelled"], result.fit["price"], rtol=1e-6)
    assert result.trust.level == "low"
    assert "The bids are far from equilibrium in 1 of 1 periods." in result.trust.reasons
    assert "1 of 1 period far from equilibrium" in result.answer()[-1]


def test_simulate_keeps_only_the_periods_that_converged_and_counts_the_rest(tmp_path):
    history = ifmarket.simulate(zones([450.0, 385.0, 460.0]))
    assert list(history.market.index) == list(history.dispatch.index) == list(history.loads.index) == [1, 3]
    assert any("did not converge in 1 of 3 periods" in warning for warning in history.warnings)
    history.save(tmp_path / "history")
    assert json.loads((tmp_path / "history" / "summary.json").read_text())["convergence"]["left_out"] == 1
    with pytest.raises(ifmarket.SolveError, match=r"converged in none of 1 period.*--game steps"):
        ifmarket.simulate(zones([385.0]))


def test_a_drawn_period_that_does_not_converge_is_drawn_again():
    history = ifmarket.simulate(zones([400.0]).replace(settings={"simulate": {"demand": [382, 394]}}), periods=12)
    assert history.origin["convergence"]["left_out"] > 0
    assert len(history.market) == 12
    assert_allclose(history.dispatch.sum(axis=1), history.market["demand"])
    assert_allclose(ifmarket.clear(history).dispatch, history.dispatch, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_history_of_kinks_gives_intervals_that_hold_the_costs(noise):
    scenario = exporter(np.random.default_rng(0).uniform(200, 400, 20))
    history = ifmarket.simulate(scenario, noise=noise)
    assert history.origin["convergence"]["near"] == 20
    costs, truth = ifmarket.estimate(outcomes_only(history), game="lines").costs, scenario.suppliers["theta1"]
    assert not ((costs["cost_low"] > truth) | (costs["cost_high"] < truth)).any()
    assert ((costs["cost_high"] - costs["cost_low"]).drop("W") < 0.05 * truth.drop("W")).all()
