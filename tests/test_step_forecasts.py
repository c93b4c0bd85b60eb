"""The steps game forwards: its equilibrium, `run`, the monitor and the backtest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.markets import meshed, periods
from tests.step_markets import step_market

DAYS = 15


@pytest.fixture(scope="module")
def market():
    return step_market(4, days=DAYS, size=3, noise=0.005, shares={"Full": 1.0, "Taker": 0.0}, states_outages=True)


@pytest.fixture(scope="module")
def cut(market):
    """The history without its last day, which is the forecast."""
    whole = market.scenario
    return whole.replace(
        market=whole.market[:-24], dispatch=whole.dispatch[:-24], forecast=whole.market[-24:].drop(columns="price")
    )


@pytest.fixture(scope="module")
def planned(cut):
    return ifmarket.run(cut)


def flat_costs(suppliers, impact):
    return pd.DataFrame({"theta1": suppliers["theta1"], "impact": impact, "game": "steps"})


@pytest.mark.parametrize("solver", [None, "highs"])
def test_cournot_by_hand(solver):
    """Demand is 100 - R. At costs of 10 and 20, with 15 MW sold forward by A: R = 10 + (a - 15) = 20 + b."""
    suppliers = pd.DataFrame({"theta1": [10.0, 20.0], "p_max": 100}, pd.Index(["A", "B"], name="supplier"))
    scenario = ifmarket.Scenario(
        suppliers,
        forecast=pd.DataFrame({"demand": 100.0}, periods(1)),
        contracts=pd.DataFrame({"A": 15.0}, periods(1)),
        settings={"demand_slope": 1.0},
    )
    result = ifmarket.equilibrium(scenario, costs=flat_costs(suppliers, 1.0), solver=solver)
    price = 115 / 3
    assert_allclose(result.market[["price", "regret"]], [[price, 0]], atol=1e-5)
    assert_allclose(result.dispatch, [[price + 5, price - 20]], atol=1e-5)
    assert_allclose(result.profits, [[(price - 10) * (price + 5), (price - 20) ** 2]], atol=1e-3)
    assert "price impact" in result.headline()[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_equilibrium_on_a_network_meets_each_owners_conditions(seed):
    scenario = meshed(seed, owners=3)
    costs = flat_costs(scenario.suppliers, scenario.owners.map({"O0": 0.02, "O1": 0.01, "O2": 0.0}))
    fast, model = (ifmarket.equilibrium(scenario, costs=costs, solver=solver) for solver in (None, "highs"))
    assert_allclose(fast.prices, model.prices, atol=1e-4)
    assert np.ptp(fast.prices.to_numpy(), axis=1).max() > 0.1
    output = fast.dispatch.T.groupby(scenario.owners).transform("sum").T
    price = fast.prices[scenario.suppliers["bus"]].to_numpy()
    gain = price - costs["theta1"].to_numpy() - output * costs["impact"]
    assert (gain[fast.dispatch > 1e-5].fillna(0) > -1e-5).all(axis=None)
    assert (gain[fast.dispatch < scenario.suppliers["p_max"] - 1e-5].fillna(0) < 1e-5).all(axis=None)


@pytest.mark.slow
def test_run_predicts_the_next_day(market, planned):
    assert_allclose(planned.equilibrium.market["price"], market.scenario.market["price"][-24:], rtol=0.02)
    assert planned.trust.level == "high"
    assert "2025-03-10 00:00 to 2025-03-14 23:00" in planned.trust.reasons[0]


@pytest.mark.slow
def test_everyones_offers_clear_at_the_equilibrium(cut, planned):
    steps = ifmarket.clear(
        ifmarket.Scenario(cut.suppliers, offers=planned.offers, forecast=cut.forecast, settings=cut.settings.given())
    )
    assert planned.offers.groupby(["period", "supplier"]).size().max() <= 10
    assert_allclose(steps.market["price"], planned.equilibrium.market["price"], atol=1e-6)


@pytest.mark.slow
def test_the_backtests_day_ahead_price_is_runs(market, planned):
    result = ifmarket.backtest(market.scenario)
    assert_allclose(result.market["price_day_ahead"][-24:], planned.equilibrium.market["price"], atol=1e-9)
    assert result.scores["price_mae"].idxmin().startswith("ifmarket")
    assert list(result.choices["game"]) == ["steps"] * (DAYS // 3)


@pytest.mark.slow
def test_the_day_ahead_price_under_lines_is_runs():
    whole = ifmarket.load_scenario("regional")
    whole = whole.replace(market=whole.market[:144], dispatch=whole.dispatch[:144])
    cut = whole.replace(
        market=whole.market[:-24], dispatch=whole.dispatch[:-24], forecast=whole.market[-24:].drop(columns="price")
    )
    assert_allclose(
        ifmarket.backtest(whole).market["price_day_ahead"][-24:], ifmarket.run(cut).equilibrium.market["price"]
    )


@pytest.mark.slow
def test_a_days_prices_cannot_reach_its_prediction_through_demand(market):
    whole = market.scenario.replace(
        market=market.scenario.market[:96].drop(columns="demand"), dispatch=market.scenario.dispatch[:96]
    )
    changed = whole.replace(market=whole.market.assign(price=whole.market["price"] * np.repeat([1, 1, 1, 3], 24)))
    before, after = (ifmarket.backtest(scenario, game="steps").market for scenario in (whole, changed))
    assert_allclose(after, before)
    assert (before["price"] - whole.market["price"]).abs().mean() < 0.1 * whole.market["price"].mean()


@pytest.mark.slow
def test_a_supplier_gets_offers_that_beat_its_cost(cut):
    result = ifmarket.run(cut, supplier="Full")
    own, table = cut.units_of("Full"), result.views()["Costs in the history; then means over the periods bid for"]
    markup = result.estimate.conduct.at["Full", "impact"] * result.equilibrium.dispatch[own].sum(axis=1).mean()
    available = [name for name in own if cut.availability[name].iloc[-1] > 0]
    assert set(result.offers["supplier"]) == set(available)
    assert_allclose((result.equilibrium.bids.mean() - table["cost_ahead"])[available], markup)
    assert table.loc[available, "bid"].isna().all()  # those bids are not the advice
    assert result.outlook.at["bidding at cost", "change"] < 0
    assert result.outlook.at["these offers", "profit"] >= 0.99 * result.equilibrium.profits[own].sum(axis=1).mean()
    assert "first step above" in result.report()


def test_saved_costs_give_the_same_equilibrium(cut, planned, tmp_path):
    planned.estimate.save(tmp_path / "costs")
    direct, saved = (ifmarket.equilibrium(cut, costs=costs) for costs in (planned.estimate, tmp_path / "costs"))
    assert_allclose(saved.market["price"], direct.market["price"])
    assert_allclose(direct.market["price"], planned.equilibrium.market["price"], rtol=0.02)
    assert not [warning for warning in saved.warnings if "not used" in warning]
    with (tmp_path / "costs" / "steps.csv").open("a") as file:
        file.write("Total,900,300,300\n")
    with pytest.raises(ifmarket.InputError, match=r'steps.csv: there is no supplier "Total"'):
        ifmarket.equilibrium(cut, costs=tmp_path / "costs")
    assert any("flat" in warning for warning in ifmarket.equilibrium(cut, costs=planned.estimate.costs).warnings)
    assert any("needs lines" in warning for warning in ifmarket.wen_david(cut, costs=planned.estimate).warnings)


def test_a_best_response_gains_what_a_conjecture_leaves():
    """A takes the price of 20 for its 50 MW. At the next offer, 60, it would sell 30 MW and earn 1,000 more."""
    suppliers = pd.DataFrame(
        {"theta1": [10.0, 20.0, 60.0], "p_max": [50, 40, 100]}, pd.Index(list("ABC"), name="supplier")
    )
    scenario = ifmarket.Scenario(suppliers, forecast=pd.DataFrame({"demand": 70.0}, periods(1)))
    result = ifmarket.equilibrium(scenario, costs=flat_costs(suppliers, 0.0))
    assert_allclose(result.market[["price", "regret", "best_response_gain"]], [[20, 0, 1000]])


def test_the_monitor_counts_only_the_impact_that_it_finds(market):
    result = ifmarket.monitor(market.scenario, conduct_amount=1.0, impact_amount=1.0)
    competitive = step_market(4, days=DAYS, size=3, noise=0.005, shares={"Full": 0.0, "Taker": 0.0})
    assert result.monitor["competitive_price"].mean() == pytest.approx(
        competitive.scenario.market["price"].mean(), rel=0.02
    )
    assert result.owners.at["Full", "impact_periods"] > 100
    assert list(result.owners.loc["Taker", ["markup", "conduct_periods", "impact_periods"]]) == [0, 0, 0]
    assert "Taker: cannot be told from a price taker." in result.headline()
