"""Aggregated curves as a history: against hand-worked markets, brute force and Japan's auction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.curves.residual import Residual
from ifmarket.inputs.curves import clearing_price
from tests.public_data import load

PRICES = np.arange(0.0, 101)
DESK = pd.DataFrame({"supplier": ["A"], "owner": "Desk", "p_max": 500.0, "theta1": 20.0})
SETTINGS = {"price_floor": 0, "price_cap": 100, "offers": {"price_tick": 1}}


def auction(demand, own_price=None, **more):
    """Four periods a day. Others offer 10 MW for each unit of price, and Desk may have offered all at one price."""
    periods = pd.date_range("2025-01-06", periods=len(demand), freq="6h", name="period")
    supply = 10 * PRICES + (0 if own_price is None else 500 * (own_price <= PRICES))
    columns = {"price": np.tile(PRICES, len(demand)), "supply": np.tile(supply, len(demand))}
    curves = pd.DataFrame(columns | {"demand": np.repeat(demand, len(PRICES))}, periods.repeat(len(PRICES)))
    if own_price is not None:
        more["offers"] = pd.DataFrame({"supplier": "A", "price": own_price, "mw": 500.0}, periods)
    return ifmarket.Scenario(DESK, curves=curves, settings=SETTINGS, **more)


@pytest.mark.parametrize("own_price", [None, 20.0], ids=["new to the market", "its past offers taken out"])
def test_the_offers_reach_the_monopoly_point_of_the_residual_demand(own_price):
    # 800 - 10 p is left. At a cost of 20 the best is 300 MW at 50, and at cost the owner sells 500 MW at 30.
    result = ifmarket.run(auction([800.0] * 24, own_price), supplier="Desk")
    means = result.expected.mean()
    assert means["profit"] == pytest.approx(9000, rel=0.04)  # the grid has steps of 8 MW, and rivals go first
    assert means[["price", "mw"]].tolist() == pytest.approx([50, 300], rel=0.05)
    assert means[["price_at_cost", "mw_at_cost", "profit_at_cost"]].tolist() == pytest.approx([30, 500, 5000])
    assert means["price_forecast"] == (80 if own_price is None else 30)
    assert any("new to the market" in warning for warning in result.warnings) == (own_price is None)


def test_clearing_agrees_with_the_exchanges_rule_on_the_summed_curves():
    random = np.random.default_rng(0)
    for _ in range(200):
        supply, demand = random.exponential(9, (2, len(PRICES))).cumsum(axis=1)
        steps, mw = random.choice(PRICES, 3), random.uniform(0, 200, 3)
        price, sold = Residual.of(PRICES, supply, demand[::-1]).cleared(steps, mw)
        assert price == clearing_price(PRICES, supply + (steps <= PRICES[:, None]) @ mw, demand[::-1])
        assert mw[steps < price].sum() - 1e-9 <= sold <= mw[steps <= price].sum() + 1e-5


def varying(seed=0, days=9):
    return 700 + 100 * np.tile([-1, 0, 1, 0], days) + np.random.default_rng(seed).normal(0, 25, 4 * days)


def test_the_backtest_scores_what_run_gives_and_hindsight_is_the_best_of_all():
    demand = varying()
    tested = ifmarket.backtest(auction(demand), supplier="Desk", days=1)
    ran = ifmarket.run(auction(demand[:-4]), supplier="Desk")
    assert_allclose(ran.expected["price_forecast"], tested.market["price_gate_closure"])
    assert_allclose(ifmarket.run(auction(demand[:-4])).expected, tested.market)

    earned, best = [], []
    for left, (_, steps) in zip(demand[-4:], ran.offers.groupby("period"), strict=True):
        price = next(p for p in PRICES if 10 * p + steps["mw"][steps["price"] <= p].sum() >= left)
        earned.append((price - 20) * max(left - 10 * price, steps["mw"][steps["price"] < price].sum()))
        best.append(max((p - 20) * min(left - 10 * (p - 1), 500) for p in PRICES if left - 10 * p <= 500))
    assert tested.profits.iloc[0][["advised", "hindsight"]].tolist() == pytest.approx([np.mean(earned), np.mean(best)])
    assert "would have earned" in tested.report()


def test_the_days_curves_do_not_reach_its_prediction():
    demand, other = varying(), varying()
    other[-4:] = 300
    first, second = (ifmarket.backtest(auction(values), days=1).market for values in (demand, other))
    assert_allclose(first, second)


def test_a_retirement_and_an_entrant_move_the_price_along_the_curves():
    scenario = auction([800.0] * 24)
    retired = ifmarket.whatif(scenario, retire=["A"])
    assert retired.market[["price_before", "price"]].mean().tolist() == pytest.approx([30, 80])
    entered = ifmarket.whatif(scenario, add=pd.DataFrame({"supplier": ["New"], "theta1": 5.0, "p_max": 50.0}))
    assert entered.market["price"].mean() == pytest.approx(25)
    assert entered.owners["profit"].to_dict() == pytest.approx({"Desk": 2500, "New": 1000})
    assert "the auction" in entered.report()


def test_the_price_alone_needs_no_units():
    scenario = auction([800.0] * 24).replace(suppliers=DESK[:0])
    result = ifmarket.run(scenario)
    assert result.expected["price"].tolist() == [80] * 4
    assert "Residual demand" in result.report()
    assert ifmarket.backtest(scenario).scores["price_mae"].tolist() == [0, 0, 0]


def test_what_the_curves_cannot_give_is_asked_for():
    scenario = auction([800.0] * 24)
    with pytest.raises(ifmarket.InputError, match="column theta1: the curves name no units"):
        ifmarket.run(scenario.replace(suppliers=DESK.drop(columns="theta1")), supplier="Desk")
    assert "is valid" in ifmarket.check(scenario).headline()[0]
    with pytest.raises(ifmarket.InputError, match="Leave out game"):
        ifmarket.run(scenario, game="lines")
    strangers = pd.DataFrame({"supplier": "A", "price": 33.0, "mw": 400.0}, scenario.market.index)
    with pytest.raises(ifmarket.InputError, match="not in the supply curves"):
        ifmarket.run(scenario.replace(offers=strangers), supplier="Desk")


@pytest.mark.slow
def test_offers_in_japan_win_most_of_what_hindsight_does(data):
    result = ifmarket.backtest(load(data, "japan"), supplier="Desk")
    errors = result.scores["price_mae"]
    assert result.summary["share_won"]["share"] >= 0.6
    assert errors["ifmarket-gate-closure"] < 0.8 * errors["yesterday"]
