from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import ifmarket
from ifmarket.games.choice import DEFAULTS
from ifmarket.games.lines.estimation import inverse_lp, search
from ifmarket.games.lines.estimation.findings import METHODS, set_up
from ifmarket.paper.setup import PRINTED, SIZES, paper_market
from ifmarket.paper.trials import benches, violation_shares
from tests.markets import limited, outcomes_only, rich, theta_error


@cache
def noisy(count=5, seed=0, length=200):
    return ifmarket.simulate(paper_market(count), periods=length, noise=0.01, seed=seed)


def discrepancy(history, seed, **options):
    bench = benches(len(history.suppliers), seed)[0]
    theta = ifmarket.estimate(outcomes_only(history), **options).costs[["theta1", "theta2"]].to_numpy()
    return bench.discrepancy(bench.bids(theta)).mean()


def spiked(history, seed=0):
    is_spike = np.random.default_rng(seed).random(len(history.market)) < 0.05
    return history.replace(market=history.market.assign(price=history.market["price"] * np.where(is_spike, 4, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [min(SIZES), 5, max(SIZES)])
def test_clean_prices_and_dispatch_give_theta_back(count, method):
    scenario = ifmarket.load_scenario(f"paper-{count}")
    found = ifmarket.estimate(outcomes_only(scenario), method=method)
    assert_allclose(found.costs[["theta1", "theta2"]], scenario.suppliers[["theta1", "theta2"]], atol=1e-6, rtol=0)
    assert not found.warnings


def test_known_costs_are_never_read():
    history = noisy()
    misled = history.replace(suppliers=history.suppliers.assign(theta1=500.0, theta2=-3.0))
    pd.testing.assert_frame_equal(ifmarket.estimate(misled).costs, ifmarket.estimate(outcomes_only(history)).costs)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_handles_owners_contracts_fuels_carbon_and_imports(method):
    scenario = rich(1, length=120)
    found = ifmarket.estimate(outcomes_only(ifmarket.simulate(scenario)), method=method)
    assert (found.costs["status"] == "estimated").all()
    assert theta_error(found, scenario) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("method", "most"), [("auto", 0.015), ("minimax", 0.006), ("robust", 0.015)])
def test_accuracy_under_noise(method, most):
    assert np.median([discrepancy(noisy(5, seed), seed, method=method) for seed in range(5)]) <= most


@pytest.mark.slow
def test_the_search_is_as_accurate_as_the_papers():
    found = [discrepancy(noisy(5, seed), seed, method="random-search", max_iter=300) for seed in range(5)]
    assert np.median(found) <= 1.25 * PRINTED[1]["mean"][3]


@pytest.mark.slow
def test_spikes_ruin_least_squares_but_not_auto():
    histories = [spiked(noisy(3, seed), seed) for seed in range(5)]
    assert np.median([discrepancy(history, 0) for history in histories]) <= 0.03
    assert discrepancy(histories[0], 0, method="least-squares") > 1
    assert any("outliers" in warning for warning in ifmarket.estimate(histories[0], method="minimax").warnings)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, {"theta2": (0.78, 0.81), "S1.theta1": (6, 6.5)}])
@pytest.mark.parametrize("method", ["auto", "least-squares", "robust"])
def test_the_closed_forms_equal_their_models(method, bounds):
    history = spiked(noisy(3, length=60)) if method != "least-squares" else noisy(3, length=60)
    fast, model = (
        ifmarket.estimate(history, method=method, bounds=bounds, solver=solver) for solver in (None, "highs")
    )
    assert_allclose(model.costs[["theta1", "theta2"]], fast.costs[["theta1", "theta2"]], atol=1e-5)
    assert model.summary["engine"] == "pyomo"
    if bounds:
        assert fast.costs["theta2"].between(0.78 - 1e-9, 0.81 + 1e-9).all()
        assert fast.costs.at["S1", "theta1"] <= 6.5 + 1e-9


@pytest.mark.slow
def test_minimax_by_generated_rows_equals_the_whole_model():
    history = noisy(3, length=80)
    model = ifmarket.build_inverse(history, "minimax")
    ifmarket.solve(model)
    found = ifmarket.estimate(history, method="minimax").costs
    assert_allclose([found.at[key] for key in model.theta], [v.value for v in model.theta.values()], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("history", "bounds"),
    [
        (lambda: noisy(5, length=60), {}),
        (lambda: noisy(3, length=60), {"theta2": (0.75, 0.85), "theta1": (4, 7)}),
        (lambda: ifmarket.simulate(limited(2, 5, 100), noise=0.01), {}),
        (lambda: ifmarket.simulate(rich(0, 40), noise=0.002), {}),
    ],
)
def test_the_cuts_reach_the_optimum_of_the_full_lp(history, bounds):
    problem = set_up(history(), DEFAULTS | {"method": "random-search", "bounds": bounds}).problem
    fast, full = (search.random_search(problem, 0, 6, 0, 0.5, solver) for solver in (None, ifmarket.Solver("highs")))
    assert_allclose(fast.objectives, full.objectives, rtol=1e-7)
    training = search.training_set(problem.is_observed.any(axis=1), fast.training_size, 0, 0)
    assert inverse_lp.residuals(problem, fast.thetas[0])[training].max() == pytest.approx(fast.objectives[0])


def test_the_gradient_is_the_slope_of_profit():
    history = noisy(3, length=20)
    model, true = ifmarket.build_inverse(history), history.suppliers
    for key in model.theta:
        model.theta[key] = true.at[key]

    def profit(change):
        result = ifmarket.clear(history.replace(bids=history.bids + np.array([change, 0, 0])))
        cost, output = (
            true.at["S1", "theta1"] + true.at["S1", "theta2"] * history.market["fuel_price"],
            result.dispatch["S1"],
        )
        return (result.market["price"] - cost - true.at["S1", "beta"] / 2 * output) * output

    assert_allclose([model.gradient["S1", j]() for j in range(20)], (profit(0.01) - profit(-0.01)) / 0.02, atol=1e-6)


def test_the_discrepancy_is_the_distance_to_re_solved_equilibria():
    history = noisy(4, length=40)
    found = ifmarket.estimate(history, method="random-search", max_iter=1)
    bids = ifmarket.equilibrium(history.replace(forecast=None), costs=found).bids
    is_validation = ~search.training_set(np.ones(40, bool), 20, 0, 0)
    assert found.search["discrepancy"].item() == pytest.approx(
        (bids - history.bids).abs()[is_validation].mean(axis=None)
    )


def test_the_search_is_seeded_and_stops_when_told():
    history = noisy(3)
    first, again, other = (
        ifmarket.estimate(history, method="random-search", max_iter=40, seed=seed) for seed in (1, 1, 2)
    )
    assert first.search.equals(again.search)
    assert len(first.search) == 40
    assert not first.search.equals(other.search)
    tolerance = first.search["discrepancy"].quantile(0.2)
    early = ifmarket.estimate(history, method="random-search", max_iter=40, seed=1, tolerance=tolerance)
    assert len(early.search) == (first.search["discrepancy"] < tolerance).idxmax()


def test_an_interrupted_search_keeps_its_best():
    def interrupt(title, done, total):
        if done >= 10:
            raise KeyboardInterrupt

    found = ifmarket.estimate(noisy(), method="random-search", progress=interrupt)
    assert (len(found.search), found.summary["interrupted"]) == (10, True)
    assert found.costs["theta2"].notna().all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"theta3": (0, 1)}, "Did you mean"),
        ({"S9.theta2": (0, 1)}, 'no supplier.*"S9"'),
        ({"theta2": (2, 1)}, "low, high"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ifmarket.InputError, match=message):
        ifmarket.estimate(noisy(), bounds=bounds)


def test_the_guarantees():
    assert ifmarket.eta(100, 2, 0.1) == pytest.approx(sum(binom.pmf(i, 100, 0.1) for i in range(5)))
    assert ifmarket.eta(8, 5, 0.1) == 1
    assert (ifmarket.iterations_needed(0.5, 0.01), ifmarket.iterations_needed(1)) == (7, np.inf)
    length = ifmarket.periods_needed(5, 0.1, 0.95)
    assert binom.cdf(10, length, 0.1) <= 0.05 < binom.cdf(10, length - 1, 0.1)
    with pytest.raises(ifmarket.InputError):
        ifmarket.eta(100, 2, 1.5)


@pytest.mark.slow
def test_theorem_4_1_holds_in_simulation():
    shares = violation_shares(2, 100, 12)
    assert 0 < shares.mean() < 5 / 101
    assert (shares > 0.05).mean() <= ifmarket.eta(100, 2, 0.05)
