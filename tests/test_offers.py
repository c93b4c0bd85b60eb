"""Offers under uncertainty: the curve against brute force, the exchange's rules, and what the advice earns."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.models.offer_curve import OfferGrid, offer_curve_model
from ifmarket.offering.curve import best_curve, value
from tests.markets import periods
from tests.public_data import profit_backtest
from tests.step_markets import step_market

TAKERS = {"Big": 0.0, "Other": 0.0}


def random_grid(seed, risk):
    random = np.random.default_rng(seed)
    quantities = np.cumsum(random.uniform(5, 20, 5)) - 5
    residual = np.sort(random.uniform(-10, quantities[-1] + 10, (6, 6)), axis=1)[:, ::-1]
    residual[:, -1] = np.minimum(residual[:, -1], quantities[-1])
    return OfferGrid(
        prices=np.sort(random.uniform(10, 80, 6)),
        quantities=quantities,
        costs=np.cumsum(np.diff(quantities, prepend=0) * np.sort(random.uniform(10, 50, 5))),
        least=np.array([0, 0, 0, 0, seed % 2, 4]),
        most=np.array([2 + seed % 3, 4, 4, 4, 4, 4]),
        residual=residual,
        weights=random.dirichlet(np.ones(6)),
        sold=10.0 * (seed % 3),
        risk=risk,
        tail=0.25,
    )


def by_hand(grid, curve):
    profits = []
    for residual in grid.residual:
        sold = grid.quantities[0]
        for price, left, offered in zip(grid.prices, residual, grid.quantities[list(curve)], strict=True):
            if offered >= left:
                sold = max(sold, left)
                profits.append(price * (sold - grid.sold) - np.interp(sold, grid.quantities, grid.costs))
                break
            sold = offered
    profits = np.array(profits)
    cvar = max(level - np.maximum(level - profits, 0) @ grid.weights / grid.tail for level in profits)
    return (1 - grid.risk) * profits @ grid.weights + grid.risk * cvar


@pytest.mark.slow
@pytest.mark.parametrize("risk", [0, 0.6])
@pytest.mark.parametrize("seed", range(8))
def test_the_fast_path_the_model_and_brute_force_agree(seed, risk):
    grid = random_grid(seed, risk)
    curves = [c for c in combinations_with_replacement(range(5), 6) if ((grid.least <= c) & (c <= grid.most)).all()]
    best = max(by_hand(grid, curve) for curve in curves)
    assert ifmarket.solve(offer_curve_model(grid)).objective == pytest.approx(best)
    for solver in (None, ifmarket.Solver("highs")):
        curve = best_curve(grid, grid.most, solver)
        assert [by_hand(grid, curve), value(grid, curve)] == pytest.approx([best, best])


def duopoly(sd=None, **changes):
    """A costs 10 + 0.1 P. B bids 20 + 0.1 P, so A's best offer for any demand is 10 + 0.2 P."""
    suppliers = pd.DataFrame({"supplier": ["A", "B"], "theta1": [10.0, 20.0], "beta": 0.1, "p_max": [200, 900]})
    forecast = pd.DataFrame({"demand": 200.0} | ({} if sd is None else {"demand_sd": sd}), periods(1))
    settings = {"price_cap": 60, **changes.pop("settings", {})}
    bids = pd.DataFrame({"B": 20.0}, periods(1))
    return ifmarket.Scenario(suppliers, forecast=forecast, bids=bids, settings=settings, **changes)


def price_at(offers, mw):
    return offers["price"].to_numpy()[np.searchsorted(offers["mw"].cumsum(), mw)]


def test_uncertain_demand_gives_the_supply_function_by_hand():
    offers = ifmarket.respond(duopoly(50.0, settings={"offers": {"max_steps": 60}}), "A").offers
    assert_allclose(
        price_at(offers, [80, 100, 120]), [26, 30, 34], atol=1
    )  # one step of the grid in MW, and one in price
    assert ifmarket.respond(duopoly(), "A").offers is None


def test_the_users_own_scenarios_of_demand():
    cases = pd.DataFrame({"period": 1, "demand": [140.0, 260.0], "weight": [0.3, 0.7]})
    scenario = duopoly(demand_scenarios=cases)
    offers = ifmarket.respond(scenario, "A").offers
    for demand, price in ((140, 26), (260, 34)):
        market = scenario.replace(offers=offers, market=pd.DataFrame({"demand": [demand]}, periods(1)))
        assert ifmarket.clear(market).market["price"].item() == pytest.approx(price, abs=0.3)


def test_offers_keep_to_the_exchanges_rules_and_to_the_markup_allowed():
    rules = {"price_tick": 0.5, "mw_tick": 5, "max_steps": 4}
    scenario = duopoly(50.0, settings={"price_floor": 5, "price_cap": 33, "offers": rules})
    scenario = scenario.replace(suppliers=scenario.suppliers.assign(p_min=[20, 0]))
    offers = ifmarket.respond(scenario, "A").offers
    assert len(offers) == 4
    assert offers["price"].is_monotonic_increasing
    assert offers["price"].between(5, 33).all()
    assert not (offers["price"] % 0.5).any()
    assert not (offers["mw"] % 5).any()
    assert (price_at(offers, 20), offers["mw"].sum()) == (5, 200)
    modest = ifmarket.respond(duopoly(50.0, settings={"offers": {"max_markup": 3}}), "A").offers
    assert (modest["price"] - 10 - 0.1 * (modest["mw"].cumsum() - modest["mw"]) <= 3.2).all()


@pytest.fixture(scope="module")
def market():
    return step_market(2, days=24, size=3, noise=0.005, steps=1, shares=TAKERS, states_outages=True).scenario


def tomorrow(whole, **settings):
    forecast = whole.market[-24:].drop(columns="price").assign(demand_sd=60.0)
    return whole.replace(market=whole.market[:-24], dispatch=whole.dispatch[:-24], forecast=forecast, settings=settings)


@pytest.fixture(scope="module")
def advised(market):
    return ifmarket.run(tomorrow(market, monitor={"conduct_amount": 2}), supplier="Big")


@pytest.mark.slow
def test_run_gives_offers_with_their_spread_and_warns_of_the_monitor(market, advised):
    result = advised
    table, outlook = result.equilibrium.market, result.outlook
    assert ((table["price_p10"] < table["price"]) & (table["price"] < table["price_p90"])).all()
    assert outlook.at["these offers", "profit_p10"] < outlook.at["these offers", "profit"]
    assert outlook.at["these offers", "profit"] > outlook.at["bidding at cost", "profit"]
    assert any("monitor's conduct screen" in warning for warning in result.warnings)
    cautious = ifmarket.run(tomorrow(market, offers={"risk": 1.0}), supplier="Big").outlook
    assert cautious.at["these offers", "profit"] < outlook.at["these offers", "profit"]


@pytest.mark.slow
def test_the_plot_of_the_offers_shows_the_price_that_they_are_expected_to_give(advised):
    peak = advised.equilibrium.market["demand"].idxmax()
    line = ifmarket.plot_offers(advised).lines[-1]
    assert line.get_ydata()[0] == advised.decision.periods.at[peak, "price"]
    assert line.get_ydata()[0] > advised.equilibrium.market.at[peak, "price"]


@pytest.mark.slow
def test_contracts_lower_the_offers_of_the_whole_owner(market, advised):
    hedged = ifmarket.run(
        tomorrow(market.replace(contracts=pd.DataFrame({"Big": 300.0}, market.market.index))), supplier="Big 1"
    )
    assert hedged.offers["supplier"].nunique() > 1
    assert hedged.outlook.at["these offers", "output"] > 1.2 * advised.outlook.at["these offers", "output"]


@pytest.mark.slow
def test_a_backtest_without_real_offers_says_that_it_flatters(market):
    result = ifmarket.backtest(market, supplier="Big", demand_error=0.02, days=2)
    profits = result.profits
    assert any("flatters" in warning for warning in result.warnings)
    assert ((profits["at_cost"] < profits["advised"]) & (profits["advised"] <= profits["hindsight"])).all()
    assert_allclose(profits["as_offered"], profits["at_cost"], atol=50)  # the noise in offers, on some 200 MW
    assert result.summary["share_won"]["share"] > 0.5


def test_a_backtest_under_lines_replays_the_real_bids():
    history = ifmarket.simulate(ifmarket.load_scenario("paper-3", limits=True), periods=96)
    result = ifmarket.backtest(history, supplier="S1", demand_error=0.03)
    assert_allclose(result.profits["hindsight"], result.profits["as_offered"], rtol=1e-3)
    assert result.summary["share_won"]["share"] > 0.8


@pytest.mark.slow
def test_on_a_network_the_offers_are_near_the_best_response_and_say_what_is_approximate():
    whole = ifmarket.load_scenario("three-bus")
    scenario = whole._during(whole.market.index[:60])
    scenario = scenario.replace(forecast=scenario.forecast[:1].assign(demand_sd=1.0))
    result = ifmarket.run(scenario, supplier="N1")
    assert result.outlook.at["these offers", "profit"] == pytest.approx(
        result.equilibrium.profits["N1"].item(), rel=0.05
    )
    assert any("one residual demand curve" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_advice_wins_most_of_the_possible_gain_against_real_offers(data):
    assert profit_backtest(data, "assume-naive", "UNIPER", days=2).summary["share_won"]["share"] >= 0.75


FILES = {"suppliers": "supplier,beta,theta1\nA,0.1,10\nB,0.1,20\n", "bids": "period,B\n1,20\n"}


@pytest.mark.parametrize(
    ("change", "supplier", "message"),
    [
        ({"forecast": "period,demand,demand_sd\n1,200,-5\n"}, "A", "column demand_sd"),
        ({"demand_scenarios": "period,demand,weight\n1,190,0.5\n1,210,0.4\n"}, "A", "period 1 sum to 0.9"),
        ({"demand_scenarios": "period,demand,weight\n7,190,1\n"}, "A", "no period of forecast.csv"),
        ({"scenario": "price_floor = 90\nprice_cap = 80"}, "A", "price_floor (90) must be below price_cap (80)"),
        ({"scenario": "[offers]\nrisk = 2"}, "A", "risk is 2"),
        ({}, "Z", 'no supplier or owner "Z"'),
    ],
)
def test_bad_input_is_named(cli, folder, change, supplier, message):
    path = folder(**FILES | {"forecast": "period,demand\n1,200\n"} | change)
    assert message in " ".join(cli("respond", path, "--supplier", supplier, status=2).errors.split())


@pytest.mark.slow
def test_the_replay_of_recent_days_keeps_to_the_owners_ramps(market, advised):
    whole = tomorrow(market)
    is_own = whole.owners == "Big"
    slow = whole.suppliers.assign(ramp_down=np.where(is_own, 1.0, np.nan))
    gain = ifmarket.run(whole.replace(suppliers=slow), supplier="Big").decision.track_record.gain
    assert gain < 0.5 * advised.decision.track_record.gain
