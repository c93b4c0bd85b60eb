import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.markets import costs_of, limited, periods, with_bids
from tests.reference import best_on_grid, owner_profit

# Total profit at the true costs on the paper's three instances.
PROFITS = {
    2: (181.75, 518.75, 1150.98),
    3: (80.40, 233.69, 537.49),
    4: (50.35, 149.97, 361.14),
    5: (36.38, 111.72, 283.59),
    10: (15.33, 58.34, 195.76),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "method", "solver"),
    [
        *((count, *way) for count in PROFITS for way in (("kkt", None), ("iterate", None), ("kkt", "highs"))),
        (3, "iterate", "highs"),
    ],
)
def test_the_papers_profits(count, method, solver):
    result = ifmarket.equilibrium(ifmarket.load_scenario(f"paper-{count}"), method=method, solver=solver)
    assert_allclose(result.profits.sum(axis=1), PROFITS[count], atol=0.01)
    assert (result.market["status"] == "equilibrium").all()
    assert result.summary["engine"] == ("pyomo" if solver else "closed-form")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_no_point_of_a_grid_beats_the_best_response(seed):
    scenario = with_bids(limited(seed, count=3 + seed % 5), seed, spread=20)
    bids = ifmarket.respond(scenario, "U1").bids
    assert_allclose(bids.drop(columns="U1"), scenario.bids.drop(columns="U1"))
    for t in range(len(bids)):
        assert (
            owner_profit(scenario, t, "U1", bids.iloc[t]) >= best_on_grid(scenario, t, "U1", bids.iloc[t], 600) - 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "count", "points"), [(0, 6, 45), (1, 6, 45), (2, 6, 45), (3, 9, 14), (4, 9, 14), (5, 7, 14)]
)
def test_brute_force_over_an_owners_bids_does_not_beat_it(seed, count, points):
    scenario = with_bids(
        limited(seed, count, 3, owners=3, contracts=True, demand_slope=seed % 2 * 1.0), seed, spread=20
    )
    bids = ifmarket.respond(scenario, "O0").bids
    for t in range(len(bids)):
        assert (
            owner_profit(scenario, t, "O0", bids.iloc[t])
            >= best_on_grid(scenario, t, "O0", bids.iloc[t], points) - 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_walk_equals_the_best_response_model(seed):
    scenario = with_bids(
        limited(seed, 6, 1, owners=3, contracts=seed > 1, demand_slope=seed % 2 * 1.0), seed, spread=20
    )
    walked, solved = (ifmarket.respond(scenario, "O1", solver=solver).bids for solver in (None, "highs"))
    profits = [owner_profit(scenario, 0, "O1", bids.iloc[0]) for bids in (walked, solved)]
    assert profits[1] == pytest.approx(profits[0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kkt", "iterate"])
def test_regret_is_never_below_a_grids_and_most_markets_end_in_equilibrium(method):
    statuses = []
    for seed in range(6):
        scenario = limited(seed, count=(5, 10)[seed % 2], length=4)
        result = ifmarket.equilibrium(scenario, method=method)
        statuses += list(result.market["status"])
        for t in range(2):
            bids = result.bids.iloc[t]
            gains = [
                best_on_grid(scenario, t, name, bids, 80) - owner_profit(scenario, t, name, bids)[0]
                for name in bids.index
            ]
            assert result.market["regret"].iloc[t] >= max(gains) - 1e-6
            assert result.market["status"].iloc[t] == "approximate" or max(gains) < 0.01
    assert statuses.count("equilibrium") >= 0.9 * len(statuses)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_nash_model_equals_the_closed_form_with_owners_contracts_and_imports(seed):
    scenario = limited(seed, 4, 2, owners=3, contracts=True, demand_slope=8.0)
    fast, model = (ifmarket.equilibrium(scenario, solver=solver) for solver in (None, "highs"))
    assert_allclose(model.market["price"], fast.market["price"], atol=1e-4)
    assert_allclose(model.dispatch, fast.dispatch, atol=1e-3)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_pivotal_supplier_bids_the_cap_and_is_flagged(solver):
    suppliers = pd.DataFrame({"supplier": ["Big", "Small"], "beta": 0.1, "p_max": [200, 40], "theta1": [10, 12]})
    scenario = ifmarket.Scenario(
        suppliers, market=pd.DataFrame({"demand": [150]}, periods(1)), settings={"alpha_max": 300}
    )
    result = ifmarket.equilibrium(scenario, solver=solver)
    assert result.market.loc[1, ["price", "at_cap", "status"]].tolist() == [pytest.approx(311), "Big", "equilibrium"]
    assert any("Big bid the cap of 300" in warning for warning in result.warnings)


def test_an_owner_that_has_sold_more_than_it_makes_bids_below_cost():
    scenario = limited(0, 4, 3, owners=4)
    hedged = scenario.replace(
        suppliers=scenario.suppliers.assign(p_max=1e3, p_min=0), contracts=pd.DataFrame({"O0": 250.0}, periods(3))
    )
    assert (ifmarket.equilibrium(hedged).bids["U0"] < costs_of(hedged)["U0"]).all()


@pytest.mark.parametrize("method", ["kkt", "iterate"])
def test_lowering_every_cost_below_zero_lowers_the_price_by_as_much(method):
    scenario = limited(3)
    lowered = scenario.replace(
        suppliers=scenario.suppliers.assign(theta1=lambda s: s["theta1"] - 100),
        settings={"alpha_min": -100, "alpha_max": 50},
    )
    prices = [ifmarket.equilibrium(market, method=method).market["price"] for market in (scenario, lowered)]
    assert (prices[1] < 0).any()
    assert_allclose(prices[1], prices[0] - 100, atol=1e-3)


def test_results_do_not_depend_on_the_unit_of_money():
    scenario = limited(5)
    suppliers = scenario.suppliers.copy()
    suppliers[["beta", "theta1", "theta2"]] *= 1000
    in_cents = ifmarket.equilibrium(scenario.replace(suppliers=suppliers, settings={"alpha_max": 150_000}))
    assert_allclose(in_cents.dispatch, ifmarket.equilibrium(scenario).dispatch, atol=1e-3)


def test_a_unit_responds_with_its_owner():
    scenario = with_bids(limited(0, 6, 2, owners=3))
    result = ifmarket.respond(scenario, "U0")
    assert_allclose(result.bids, ifmarket.respond(scenario, "O0").bids)
    assert any("U0 belongs to O0" in warning for warning in result.warnings)


def test_the_comparison_method_on_a_long_history():
    history = ifmarket.simulate(ifmarket.load_scenario("paper-2"), periods=20_000)
    gaps = (ifmarket.wen_david(history).bids - ifmarket.equilibrium(history).bids).abs().mean(axis=1)
    assert_allclose(gaps, [3.82, 0.0, 4.73], atol=0.06)


def test_flat_costs_cannot_be_bid_strategically():
    scenario = limited(0)
    with pytest.raises(ifmarket.InputError, match="slope above zero, but it is 0 for U0"):
        ifmarket.equilibrium(scenario.replace(suppliers=scenario.suppliers.assign(beta=np.arange(5) / 10)))
