"""Each Pyomo model, solved as it is built and held to an answer that does not come from it."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.markets import TRIANGLE, limited, meshed, periods, with_bids


def market(demand, theta1, beta=0.1, p_min=0.0, p_max=np.nan, bids=None, **settings):
    names = list("ABCD")[: len(theta1)]
    suppliers = pd.DataFrame({"supplier": names, "theta1": theta1, "beta": beta, "p_min": p_min, "p_max": p_max})
    return ifmarket.Scenario(
        suppliers,
        market=pd.DataFrame({"demand": [float(demand)]}, periods(1)),
        bids=None if bids is None else pd.DataFrame([bids], periods(1), names),
        settings={"alpha_min": 0, "alpha_max": 200, **settings},
    )


def solved(model):
    ifmarket.solve(model)
    return model


def values(component):
    return [pyo.value(item) for item in component.values()]


def test_clearing_is_equation_2():
    model = solved(ifmarket.build_clearing(market(100, [10, 14], [0.1, 0.2], demand_slope=1.0)))
    price = (100 + 10 / 0.1 + 14 / 0.2) / (1 / 0.1 + 1 / 0.2 + 1)
    assert model.dual[model.balance["system"]] == pytest.approx(price)
    assert_allclose(values(model.dispatch), [(price - 10) / 0.1, (price - 14) / 0.2])


def test_clearing_on_the_triangle(folder):
    model = solved(ifmarket.build_clearing(ifmarket.load_scenario(folder(**TRIANGLE))))
    assert_allclose(values(model.flow), [10, 70, 80])


@pytest.mark.parametrize(
    ("scenario", "bid", "profit"),
    [
        # Residual demand is 10 (30 - R), so A sells 200 / 3 at 70 / 3.
        (market(100, [10, 20], bids=[0, 20]), 50 / 3, 2000 / 3),
        # B is full and C is at its minimum, which leaves A 100 - 30 - 10 MW less D's 10 (R - 20).
        (
            market(100, [10, 5, 90, 20], p_min=[0, 0, 10, 0], p_max=[99, 30, 99, 99], bids=[0, 5, 90, 20]),
            46 / 3,
            1280 / 3,
        ),
    ],
)
def test_best_response_by_hand(scenario, bid, profit):
    model = solved(ifmarket.build_best_response(scenario, "A"))
    assert model.bid["A"].value == pytest.approx(bid, abs=1e-2)
    assert pyo.value(model.profit) == pytest.approx(profit)


def test_the_nash_bids_make_equation_7_zero():
    scenario = ifmarket.load_scenario("paper-3")
    model, units, period = solved(ifmarket.build_nash(scenario)), scenario.suppliers, scenario.forecast.iloc[0]
    alpha, beta = np.array(values(model.bid)), units["beta"].to_numpy()
    beta_hat = 1 / beta / (1 / beta).sum()
    q = (period["demand"] + (alpha / beta).sum() - alpha / beta) / (1 / beta).sum()
    cost = units["theta1"] + units["theta2"] * period["fuel_price"]
    assert_allclose((beta_hat * q + alpha * (beta_hat**2 - 1) - (beta_hat - 1) * cost) / beta, 0, atol=1e-5)


def test_the_inverse_lps_gradient_is_equation_10():
    history = ifmarket.simulate(ifmarket.load_scenario("paper-3"), periods=20, noise=0.01)
    model, beta = solved(ifmarket.build_inverse(history)), history.suppliers["beta"]
    beta_hat = 1 / beta / (1 / beta).sum()
    for i, j in model.observed:
        alpha, period = history.bids.iloc[j], history.market.iloc[j]
        cost = model.theta[i, "theta1"].value + model.theta[i, "theta2"].value * period["fuel_price"]
        q = (period["demand"] + (alpha / beta).drop(i).sum()) / (1 / beta).sum()
        gradient = (beta_hat[i] * q + alpha[i] * (beta_hat[i] ** 2 - 1) + (1 - beta_hat[i]) * cost) / beta[i]
        assert pyo.value(model.gradient[i, j]) == pytest.approx(gradient, abs=1e-7)


def test_minimax_reports_each_suppliers_largest_error_in_its_equilibrium_bid():
    history = ifmarket.simulate(ifmarket.load_scenario("paper-3"), periods=20, noise=0.01)
    model = solved(ifmarket.build_inverse(history, "minimax"))
    theta = pd.Series(model.theta.extract_values()).unstack()
    bids = ifmarket.equilibrium(history.replace(forecast=None), costs=theta.rename_axis("supplier")).bids
    largest = 100 * (bids / history.bids - 1).abs().max()
    assert_allclose(values(model.largest), largest, atol=1e-5)
    assert model.worst.value == pytest.approx(largest.max(), abs=1e-5)
    assert pyo.value(model.objective) == pytest.approx(largest.max() + 0.01 * largest.mean(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "bids", "price"),
    [
        # With C full and D at its minimum, A and B share 100 MW and each adds 0.1 for each of its own.
        (market(140, [10, 10, 1, 90], p_min=[0, 0, 0, 10], p_max=[99, 99, 30, 99]), [15, 15], 20),
        # They would bid 15, but may bid 12 at most, or must bid 18.
        (market(100, [10, 10], alpha_max=12), [12, 12], 17),
        (market(100, [10, 10], alpha_min=18), [18, 18], 23),
        # A kink: alone they would reach 20, and against C 17.5. So they stop where C would come in.
        (market(100, [10, 10, 19]), None, 19),
        # Contracts of 80 MW each turn the markup to 0.1 (50 - 80).
        (market(100, [10, 10]).replace(contracts=pd.DataFrame({"A": 80.0, "B": 80.0}, periods(1))), [7, 7], 12),
    ],
)
def test_nash_by_hand(scenario, bids, price):
    model = solved(ifmarket.build_nash(scenario))
    assert model.price.value == pytest.approx(price)
    assert bids is None or values(model.bid)[:2] == pytest.approx(bids)


@pytest.mark.parametrize("has_cuts", [True, False])
def test_a_rival_just_above_the_price_makes_no_kink(has_cuts):
    """A and B reach 20 without C. They would lose by raising the price to the 20.02 at which it comes in."""
    model = ifmarket.build_nash(market(100, [10, 10, 20.02]))
    if not has_cuts:  # a network has none, so the regimes must rule the kink out by themselves
        model.cuts.deactivate()
    assert solved(model).price.value == pytest.approx(20)
    model.dearer = pyo.Constraint(expr=model.price >= 20.01)
    with pytest.raises(ifmarket.InfeasibleError):
        ifmarket.solve(model)


def test_of_many_equilibria_the_nash_model_takes_the_lowest_price():
    model = solved(ifmarket.build_nash(market(100, [10, 10], p_max=[60, 60])))
    lowest = model.price.value
    model.dearer = pyo.Constraint(expr=model.price >= lowest + 1)
    assert lowest == pytest.approx(20)
    assert solved(model).price.value > 100


def test_a_clearing_model_follows_its_params():
    model = solved(ifmarket.build_clearing(market(100, [10, 14], p_max=200)))
    model.demand, model.alpha["A"], model.beta["B"], model.p_max["A"] = 150, 5, 0.2, 60
    assert solved(model).dual[model.balance["system"]] == pytest.approx(14 + 0.2 * 90)


def test_a_best_response_follows_its_params_far_from_where_it_was_built():
    model = solved(ifmarket.build_best_response(market(10, [10, 20], p_max=5000, bids=[0, 20]), "A"))
    model.demand, model.cost["A"], model.alpha["B"], model.beta["B"], model.alpha_max = 3000, 15, 500, 0.3, 5000
    model.p_max["A"] = 1500
    changed = market(3000, [15, 20], [0.1, 0.3], p_max=[1500, 5000], bids=[0, 500], alpha_max=5000)
    assert pyo.value(solved(model).profit) == pytest.approx(ifmarket.respond(changed, "A").profits["A"].item())


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [limited(1, 4, 1, demand_slope=5.0), meshed(0, 3, 1, limit=1000, units=1)])
def test_a_nash_model_follows_its_params(scenario):
    model, suppliers = solved(ifmarket.build_nash(scenario)), scenario.suppliers.copy()
    model.demand, model.cost["U0"], model.beta["U1"] = 1.1 * model.demand.value, model.cost["U0"].value + 2, 0.3
    suppliers.loc["U0", "theta1"] += 2
    suppliers.loc["U1", "beta"] = 0.3
    if scenario.loads is None:
        changed = scenario.replace(market=scenario.market.assign(demand=1.1 * scenario.market["demand"]))
    else:
        changed = scenario.replace(loads=1.1 * scenario.loads)
    expected = ifmarket.equilibrium(changed.replace(suppliers=suppliers))
    assert_allclose(values(solved(model).dispatch), expected.dispatch.iloc[0], atol=1e-4)


def test_the_inverse_lp_follows_its_params():
    model = solved(ifmarket.build_inverse(ifmarket.simulate(ifmarket.load_scenario("paper-2"), periods=20)))
    for i, j in model.observed:
        model.bid[i, j] = model.bid[i, j].value + 1
    assert_allclose(values(solved(model).theta), [8, 0.7, 6, 0.9], atol=1e-6)


def test_a_change_that_a_built_model_cannot_follow_is_refused():
    def cap(model):
        model.cap = pyo.Constraint(expr=model.dispatch["U0"] <= 0.1 * model.demand)

    scenario = with_bids(limited(0, 4, 1))
    model = ifmarket.build_best_response(scenario.replace(extensions=[cap]), "U0")
    model.demand = 90
    with pytest.raises(ifmarket.UnsupportedModelError, match="cannot follow demand"):
        ifmarket.solve(model)
    model = ifmarket.build_nash(market(100, [10, 10]))
    model.p_max["A"] = 20
    with pytest.raises(ifmarket.UnsupportedModelError, match="limit cannot be added"):
        ifmarket.solve(model)
