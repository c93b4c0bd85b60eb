import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import ifmarket
from tests.markets import limited, periods, with_bids
from tests.reference import clear_by_bisection

ENGINES = pytest.mark.parametrize("solver", [None, "highs"])


def offered(steps, demand, **columns):
    offers = pd.DataFrame(
        [(t, *step) for t in periods(len(demand)) for step in steps], columns=["period", "supplier", "price", "mw"]
    )
    suppliers = pd.DataFrame({"supplier": offers["supplier"].unique()})
    return ifmarket.Scenario(
        suppliers, offers=offers.assign(**columns), market=pd.DataFrame({"demand": demand}, periods(len(demand)))
    )


@ENGINES
def test_hand_worked_case_with_a_limit(folder, solver):
    # A fills its 30 MW at a price of 13. B serves the other 70, at 20 + 0.2 * 70.
    path = folder(
        suppliers="supplier,beta,p_max,theta1,no_load_cost\nA,0.1,30,10,5\nB,0.2,,20,\n",
        market="period,demand\n1,100\n",
    )
    result = ifmarket.clear(ifmarket.load_scenario(path), solver=solver)
    assert_allclose(result.dispatch.iloc[0], [30, 70])
    assert_allclose(result.market.loc[1, ["price", "cost"]], [34, 5 + 345 + 1890])


@pytest.mark.slow
@ENGINES
@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_bisection(seed, solver):
    scenario = with_bids(limited(seed, count=3 + seed, demand_slope=seed % 2 * 1.5), seed, spread=25)
    result = ifmarket.clear(scenario, solver=solver)
    for t in range(len(scenario.market)):
        price, dispatch = clear_by_bisection(scenario, t, scenario.bids.iloc[t])
        assert result.market["price"].iloc[t] == pytest.approx(price[0], abs=1e-7)
        assert_allclose(result.dispatch.iloc[t], dispatch[0], atol=1e-6)


@ENGINES
def test_ties_share_by_size_and_the_last_mw_sets_the_price(solver):
    steps = [("A", -20, 50), ("A", 30, 30), ("B", 30, 90), ("B", 80, 10)]
    result = ifmarket.clear(offered(steps, [20, 50, 90, 170, 175]), solver=solver)
    assert_allclose(result.market["price"], [-20, -20, 30, 30, 80])
    assert_allclose(result.dispatch, [[20, 0], [50, 0], [60, 30], [80, 90], [80, 95]], atol=1e-7)


@ENGINES
def test_max_avail_cuts_the_dearest_steps(solver):
    result = ifmarket.clear(
        offered([("A", 10, 50), ("A", 20, 50), ("B", 40, 100)], [90], max_avail=[70, 70, 100]), solver=solver
    )
    assert_allclose(result.dispatch.iloc[0], [70, 20])
    assert result.market["cost"].item() == pytest.approx(500 + 400 + 800)


@pytest.mark.parametrize("seed", range(5))
def test_offers_agree_with_a_linear_program(seed):
    random = np.random.default_rng(seed)
    steps = [
        (f"U{i}", price, random.uniform(5, 40)) for i in range(6) for price in np.sort(random.uniform(-30, 200, 1 + i))
    ]
    _, price, size = zip(*steps, strict=True)
    demand = random.uniform(0.1, 0.9) * sum(size)
    expected = linprog(price, A_eq=[[1] * len(size)], b_eq=[demand], bounds=[(0, mw) for mw in size])
    market = ifmarket.clear(offered(steps, [demand])).market
    assert_allclose(market.loc[1, ["cost", "price"]], [expected.fun, expected.eqlin.marginals[0]])


@ENGINES
def test_availability_switches_a_unit_off_or_derates_it(folder, solver):
    path = folder(
        suppliers="supplier,beta,p_min,p_max,theta1\nA,0.1,20,100,10\nB,0.1,0,200,50\n",
        market="period,demand\n1,150\n2,150\n3,150\n",
        availability="period,A\n1,0\n2,60\n3,\n",
    )
    result = ifmarket.clear(ifmarket.load_scenario(path), solver=solver)
    assert_allclose(result.dispatch["A"], [0, 60, 100], atol=1e-7)
    assert any("availability.csv has no value" in warning for warning in result.warnings)


def test_demand_above_capacity_names_the_place(folder):
    path = folder(suppliers="supplier,beta,p_max,theta1\nA,0.1,2150,10\n", market="period,demand\nam,100\npm,2310\n")
    with pytest.raises(
        ifmarket.InputError, match=r"pm: demand is 2,310 MW but only 2,150 MW.*market.csv, row 3.*column demand"
    ):
        ifmarket.clear(ifmarket.load_scenario(path))


def test_a_missing_bid_is_not_read_as_zero(folder):
    path = folder(suppliers="supplier,beta\nA,0.1\nB,0.1\n", market="period,demand\n1,10\n", bids="period,A,B\n1,5,\n")
    with pytest.raises(ifmarket.InputError, match=r"bids.csv, row 2 \(1\), column B: the bid is missing"):
        ifmarket.clear(ifmarket.load_scenario(path))


def test_a_fuel_coefficient_needs_its_price(folder):
    path = folder(suppliers="supplier,beta,theta1,theta2\nA,0.1,5,2\n", market="period,demand\n1,10\n")
    with pytest.raises(ifmarket.InputError, match=r"suppliers.csv, row 2 \(A\), column theta2.*fuel_price"):
        ifmarket.clear(ifmarket.load_scenario(path))
