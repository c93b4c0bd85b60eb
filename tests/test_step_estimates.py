"""The steps game backwards: costs, conduct and the choice of game."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.games.steps.estimation import dual, lost_profit, simplex
from ifmarket.games.steps.estimation.conduct import evidence_of
from ifmarket.games.steps.estimation.fit import fleets_of
from ifmarket.history.record import read_record
from ifmarket.market import pool
from tests.markets import costs_of, limited, outcomes_only, periods
from tests.step_markets import step_market

TAKERS = dict.fromkeys(["North", "South"], 0.0)


@pytest.fixture(scope="module")
def market():
    return step_market(0, days=40)


@pytest.fixture(scope="module")
def found(market):
    return ifmarket.estimate(market.scenario)


def one_unit(price, output, **suppliers):
    """A unit of 100 MW beside a large one that serves the rest."""
    units = pd.DataFrame({"supplier": ["A", "Rest"], "p_max": [100, 1000], **suppliers})
    index = periods(len(price))
    dispatch = pd.DataFrame({"A": output, "Rest": 1000.0}, index)
    return ifmarket.Scenario(units, market=pd.DataFrame({"price": price}, index), dispatch=dispatch)


def cost_of_a(scenario):
    return ifmarket.estimate(scenario, game="steps").costs.loc["A"]


@pytest.mark.slow
def test_impacts_and_costs_are_recovered(market, found):
    share, cost, held = market.scores(found)
    assert found.game == "steps"
    assert share <= 0.1
    assert cost <= 0.05
    assert held >= 0.85
    assert found.conduct.at["Taker", "impact"] == 0
    assert "price taker" in found.conduct.at["Taker", "finding"]
    assert (found.costs["theta2"] / market.heat_rate - 1).abs().median() < 0.05


@pytest.mark.slow
def test_extra_steps_do_not_hide_the_markup_of_flat_units():
    market = step_market(100, steps=1)
    share, cost, _ = market.scores(ifmarket.estimate(market.scenario))
    assert share <= 0.1
    assert cost <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_price_takers_without_noise_are_read_exactly(seed):
    market = step_market(seed, days=30, noise=0, size=3, shares=TAKERS, minimum=0.3)
    found = ifmarket.estimate(market.scenario)
    assert (found.conduct["impact"] == 0).all()
    assert (found.costs["marginal_cost"] / market.marginal_cost - 1).abs().median() < 1e-3
    minimum = 0.3 * market.scenario.suppliers["p_max"]
    shows_it = (market.scenario.dispatch - minimum).abs().lt(1e-3).mean() > 0.1
    assert shows_it.sum() >= 3
    assert_allclose(found.costs["p_min"][shows_it], minimum[shows_it])


def test_the_lost_profit_model_by_hand():
    """One step of 10 MW. It ran at 20 and 30, and stood at 25 and 26: any cost from 25 to 26 loses 60."""
    from ifmarket.models.estimators.lost_profit import Step, StepObservation, Unit, lost_profit_model

    seen = [StepObservation(0, used, 10 - used, price, used, used, []) for price, used in ((20, 10), (30, 10), (25, 0))]
    seen.append(StepObservation(0, 0, 10, 26, 0, 0, []))
    model = lost_profit_model({"A": Unit([Step(0, 10, (0, 100))], [], 0, seen)}, (0, 0))
    for lean, end in ((-1e-3, 25), (1e-3, 26)):
        model.lean = lean
        ifmarket.solve(model, "highs")
        assert model.level["A", 0].value == pytest.approx(end)
        assert pyo.value(model.lost_profit) == pytest.approx(60 - lean * 10 * end)


@pytest.fixture(params=["dual", "simplex", "sparse simplex", "stalled simplex"])
def fast_path(request, monkeypatch):
    """Each way to solve the model without Pyomo. The simplex alone has no dual to fall back on."""
    monkeypatch.setattr(dual, "WORKING_SET", 5)
    if request.param == "dual":
        monkeypatch.setattr(lost_profit, "LARGEST_SIMPLEX", -1)
    elif request.param == "stalled simplex":
        monkeypatch.setattr(simplex, "PIVOTS_PER_COEFFICIENT", 1)
    else:
        monkeypatch.setattr(simplex, "MOST_DENSE", 0 if request.param == "sparse simplex" else np.inf)
        monkeypatch.delattr(lost_profit, "Dual")


@pytest.mark.slow
@pytest.mark.usefixtures("fast_path")
@pytest.mark.parametrize("seed", range(3))
def test_the_fast_paths_equal_the_pyomo_model(seed):
    scenario = step_market(seed, days=4, size=2, noise=0.1, steps=1).scenario
    scenario = scenario.replace(suppliers=scenario.suppliers.assign(beta=0.01))
    units = fleets_of(read_record(scenario), {})[seed]
    evidence = evidence_of(units, [unit.cut(4) for unit in units])
    for fast, model in zip(
        *(lost_profit.optimal_range(evidence, (0, 1), s) for s in (None, ifmarket.Solver("highs"))), strict=True
    ):
        assert fast.impact == pytest.approx(model.impact, abs=1e-6)
        for one, other in zip(fast.curves, model.curves, strict=True):
            assert_allclose([*one.levels, *one.theta], [*other.levels, *other.theta], atol=1e-4)


def objective(evidence, fit, lean):
    pairs = list(zip(evidence, fit.curves, strict=True))
    lost = sum(unit.lost_profit(curve, fit.impact).sum() for unit, curve in pairs)
    return lost - lean * sum(np.diff(curve.edges) @ curve.levels for _, curve in pairs)


@pytest.mark.slow
@pytest.mark.usefixtures("fast_path")
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("impact", [(0, 0), (0.01, 0.01), (0, 1)])
def test_solving_again_with_new_weights_loses_as_little_as_the_pyomo_model(noise, impact):
    """Without noise many gaps close at once, and one day alone leaves the heat rates open."""
    scenario = step_market(4, days=4, size=2, noise=noise, shares=TAKERS).scenario
    record = read_record(scenario)
    units = fleets_of(record, {})[0]
    evidence = evidence_of(units, [unit.cut(4) for unit in units])
    fast = lost_profit.LostProfit(evidence, impact)
    for by_day in ([1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 1, 0], [0.01, 3, 0.5, 1], [0, 0, 0, 0]):
        weights = np.array(by_day, float)[record.day]
        weighted = [unit.weighted(weights) for unit in evidence]
        tolerance = 1e-6 * (1 + sum((unit.used + unit.headroom).sum() for unit in weighted))  # HiGHS's is by the MW
        ends = fast.optimal_range(weights), lost_profit.optimal_range(weighted, impact, ifmarket.Solver("highs"))
        for lean, one, other in zip((-lost_profit.LEAN, lost_profit.LEAN), *ends, strict=True):
            assert objective(weighted, one, lean) == pytest.approx(objective(weighted, other, lean), abs=tolerance)
            assert all((np.diff(curve.levels) >= -1e-6).all() for curve in one.curves)


def test_clearing_in_blocks_of_periods_changes_nothing(monkeypatch):
    random = np.random.default_rng(0)
    alpha, upper = random.integers(20, 30, (50, 8)).astype(float), random.uniform(10, 50, (50, 8))
    market = alpha, np.tile([0, 0.1], 4), 0.1 * upper, upper, upper.sum(axis=1) * random.uniform(0.2, 1, 50), 0.0, 28.0
    whole = pool.clear_pool(*market)
    monkeypatch.setattr(pool, "BLOCK", 7 * 8)
    for in_blocks, at_once in zip(pool.clear_pool(*market), whole, strict=True):
        assert_allclose(in_blocks, at_once, rtol=1e-12)


def test_a_named_solver_gives_the_same_costs():
    scenario = step_market(3, days=8, size=1, shares={"Big": 1.0, "Small": 0.0}).scenario
    fast, model = (ifmarket.estimate(scenario, game="steps", solver=solver) for solver in (None, "highs"))
    assert model.summary["engine"] == "pyomo"
    assert_allclose(model.costs["marginal_cost"], fast.costs["marginal_cost"], rtol=1e-6)
    built = ifmarket.build_lost_profit(scenario, "Big")
    ifmarket.solve(built)
    assert built.impact.value >= 0
    assert {name for name, _ in built.level} == {"Big 0"}


def test_a_unit_that_ignores_the_price_gets_a_bound_and_no_cost():
    random = np.random.default_rng(0)
    cost = cost_of_a(one_unit(random.uniform(20, 60, 480), random.uniform(10, 100, 480)))
    assert (cost["status"], cost["note"]) == ("bounded", "its output does not follow the price")
    assert np.isnan([cost["marginal_cost"], cost["marginal_cost_low"]]).all()
    assert cost["marginal_cost_high"] == pytest.approx(21, abs=1)  # it ran at prices from 20 up


def test_a_unit_seen_only_at_its_limits_gets_bounds_that_hold():
    price = np.random.default_rng(0).uniform(20, 60, 480)
    cost = cost_of_a(one_unit(price, np.where(price > 40, 100, 30), p_min=[30, 0]))
    assert cost["status"] == "bounded"
    assert np.isnan(cost["marginal_cost"])
    assert 30 < cost["marginal_cost_low"] <= 40 <= cost["marginal_cost_high"] < 50


def test_minimum_load_is_found_above_a_few_readings_of_starts():
    price = np.random.default_rng(0).choice([25.0, 30.0, 35.0, 40.0, 50.0], 480)
    output = np.select([price < 40, price > 40], [30, 100], np.linspace(31, 99, 480))
    output[[5, 100, 200]] = 4, 11, 19
    cost = cost_of_a(one_unit(price, output))
    assert (cost["p_min"], cost["marginal_cost"]) == pytest.approx((30, 40))


@pytest.mark.slow
def test_contracts_known_costs_and_bounds_are_used(market, found):
    scenario, own = market.scenario, market.scenario.units_of("Full")
    hedged = ifmarket.estimate(scenario.replace(contracts=pd.DataFrame({"Full": 200.0}, scenario.market.index)))
    rise = (hedged.costs["marginal_cost"] - found.costs["marginal_cost"])[own]
    assert rise.median() == pytest.approx(200 * found.conduct.at["Full", "impact"], rel=0.1)
    given = scenario.suppliers.assign(theta1=pd.Series({"Taker 0": 7.0}), theta2=pd.Series({"Taker 0": 2.0}))
    costs = ifmarket.estimate(scenario.replace(suppliers=given), bounds={"coal.theta2": (1.0, 1.5)}).costs
    assert list(costs.loc["Taker 0", ["theta1", "theta2", "note"]]) == [7, 2, "given in suppliers.csv"]
    assert costs["theta2"][scenario.suppliers["fuel"] == "coal"].max() <= 1.5


def test_published_offers_are_read_above_minimum_load():
    price = np.tile(np.linspace(20, 36, 24), 10)
    scenario = one_unit(price, np.full(240, 30.0), p_min=[30, 0])
    steps = [(period, "A", *step) for period in scenario.market.index for step in ((5, 30), (44, 70))]
    offers = pd.DataFrame(steps, columns=["period", "supplier", "price", "mw"])
    assert cost_of_a(scenario.replace(offers=offers))["marginal_cost"] == pytest.approx(44)


@pytest.mark.slow
def test_islands_are_read_at_each_units_own_price():
    north, south = (step_market(seed, days=20, noise=0, size=3, shares={name: 0.0}) for seed, name in enumerate(TAKERS))
    parts = {"N": north.scenario, "S": south.scenario}
    suppliers = pd.concat(
        [part.suppliers.assign(bus=bus, fuel=bus + part.suppliers["fuel"]) for bus, part in parts.items()]
    )
    fuels = {
        f"fuel_price_{bus}{fuel}": parts[bus].market[f"fuel_price_{fuel}"] for bus in parts for fuel in ("gas", "coal")
    }
    scenario = ifmarket.Scenario(
        suppliers,
        market=pd.DataFrame(fuels),
        prices=pd.DataFrame({bus: part.market["price"] for bus, part in parts.items()}),
        dispatch=pd.concat([part.dispatch for part in parts.values()], axis=1),
    )
    result = ifmarket.run(scenario)
    truth = pd.concat([north.marginal_cost, south.marginal_cost])
    assert (result.estimate.costs["marginal_cost"] / truth - 1).abs().median() < 1e-3
    assert any("single price" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(ifmarket.bundled_scenarios()) - {"coastal"}))
def test_scenarios_made_by_the_papers_game_stay_on_lines(name):
    scenario = ifmarket.load_scenario(name)
    auto, lines = ifmarket.estimate(scenario), ifmarket.estimate(scenario, game="lines")
    assert auto.summary["game"] == "lines"
    pd.testing.assert_frame_equal(auto.costs, lines.costs)


def test_marginal_cost_under_lines_is_at_the_mean_output():
    history = ifmarket.simulate(limited(0, length=100))
    costs, output = ifmarket.estimate(outcomes_only(history)).costs, history.dispatch.where(history.dispatch > 0).mean()
    truth = history.suppliers.eval(
        "theta1 + theta2 * @fuel + beta * @output",
        local_dict={"fuel": history.market["fuel_price"].mean(), "output": output},
    )
    assert_allclose(costs["marginal_cost"].dropna(), truth[costs["marginal_cost"].notna()])


def test_suppliers_that_bid_their_lines_at_cost_are_found_to_take_the_price():
    scenario = limited(0, 5, 200)
    cleared = ifmarket.clear(scenario)
    history = scenario.replace(market=scenario.market.assign(price=cleared.market["price"]), dispatch=cleared.dispatch)
    found = ifmarket.estimate(outcomes_only(history))
    assert found.game == "steps"
    assert_allclose(found.costs[["theta1", "theta2"]], scenario.suppliers[["theta1", "theta2"]], rtol=1e-4)
    assert ifmarket.monitor(history, costs=found).owners["conduct_periods"].sum() == 0


def test_a_method_means_lines(market):
    assert ifmarket.estimate(market.scenario, method="least-squares").game == "lines"
    with pytest.raises(ifmarket.InputError, match="one for lines"):
        ifmarket.estimate(market.scenario, game="steps", method="minimax")
    with pytest.raises(ifmarket.InputError, match="limits = false"):
        ifmarket.estimate(ifmarket.load_scenario("paper-3"), game="steps")
    with pytest.raises(ifmarket.InputError, match="Choose from auto, lines, steps"):
        ifmarket.estimate(market.scenario, game="stairs")


@pytest.mark.slow
def test_both_games_write_the_same_tables(found):
    lines = ifmarket.estimate(ifmarket.load_scenario("two-zone"))
    assert lines.tables().keys() == found.tables().keys()
    for name in ("costs", "steps", "conduct", "sensitivity"):
        assert set(lines.tables()[name]) <= set(found.tables()[name])


@pytest.mark.parametrize("length", [1, 5])
def test_a_short_history_gives_no_cost(length):
    costs = ifmarket.estimate(one_unit(np.arange(length) + 30.0, np.arange(length) + 50.0), game="steps").costs
    assert costs["marginal_cost"].isna().all()
    assert (costs["note"] != "").all()


def price_takers(scenario):
    """Their history, with nothing of their costs given."""
    cleared = ifmarket.clear(scenario)
    market = scenario.market.assign(price=cleared.market["price"])
    return outcomes_only(scenario.replace(market=market, dispatch=cleared.dispatch), "beta")


def test_sloped_costs_are_not_taken_for_market_power():
    scenario = limited(0, 6, 240, owners=3)
    scenario = scenario.replace(suppliers=scenario.suppliers.assign(p_min=0.0))
    history = price_takers(scenario)
    found = ifmarket.estimate(history, game="steps")
    assert (found.conduct["impact"] == 0).all()
    truth = costs_of(scenario).mean() + scenario.suppliers["beta"] * history.dispatch[history.dispatch > 0].mean()
    assert_allclose(found.costs["marginal_cost"], truth, rtol=0.06)


@pytest.mark.parametrize(("game", "doubt"), [("steps", "may have no markup"), ("lines", "price takers with steeper")])
def test_where_a_slope_and_a_markup_look_alike_the_estimate_says_so(game, doubt):
    scenario = limited(1, 6, 96)
    scenario = scenario.replace(suppliers=scenario.suppliers.assign(p_min=0.0, p_max=3000.0, theta1=5.0, theta2=0.8))
    found = ifmarket.estimate(price_takers(scenario), game=game)
    assert any(doubt in warning for warning in found.warnings)
    if game == "steps":
        assert (found.conduct["impact_low"] == 0).all()


@pytest.mark.slow
def test_a_unit_that_dear_fuel_idles_is_not_taken_for_wind():
    history = price_takers(limited(1, 6, 480, owners=3))
    assert history.dispatch["U1"].corr(history.market["price"]) < 0.3
    assert not [warning for warning in ifmarket.check(history).warnings if "wind" in warning]
