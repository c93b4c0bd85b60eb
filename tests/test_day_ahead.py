"""The price at gate closure: what it may know, what it scores, and what it says of bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.forecast.daily import predict_by_day
from ifmarket.market.calendar import Calendar
from tests.public_data import load

DAYS = 12
LAST, TODAY = (DAYS - 1) * 24, (DAYS - 2) * 24


def tables(seed=0, days=DAYS):
    """Twelve price takers serve a load that is forecast. The price has a drift and noise that they do not explain."""
    random, hours = np.random.default_rng(seed), np.arange(days * 24)
    periods = pd.date_range("2025-03-03", periods=len(hours), freq="h", name="period")
    forecast = 600 + 250 * np.sin(2 * np.pi * (hours - 9) / 24) + random.normal(0, 70, days).repeat(24)
    demand = forecast + random.normal(0, 12, len(hours))
    names, costs = [f"U{k}" for k in range(12)], 20.0 + 4 * np.arange(12)
    dispatch = np.clip(demand[:, None] - 100 * np.arange(12), 0, 100)
    price = costs[(demand // 100).astype(int)] + random.normal(0, 0.5, len(hours))
    return {
        "suppliers": pd.DataFrame({"supplier": names, "p_max": 100.0}),
        "market": pd.DataFrame({"price": price, "load_forecast": forecast, "fuel_price": 1.0}, periods),
        "dispatch": pd.DataFrame(dispatch, periods, names),
    }


def morning(given, output_until=LAST, columns=("load_forecast", "fuel_price")):
    """The scenario of the day before the last."""
    market = given["market"]
    return ifmarket.Scenario(
        given["suppliers"],
        market=market[:LAST],
        dispatch=given["dispatch"][:output_until],
        forecast=market[LAST:][list(columns)],
    )


@pytest.fixture(scope="module")
def tested():
    return ifmarket.backtest(ifmarket.Scenario(**tables()), days=2)


@pytest.fixture(scope="module")
def ran():
    return ifmarket.run(morning(tables()))


@pytest.mark.slow
def test_run_gives_the_backtests_last_day(tested, ran):
    last = tested.market[-24:]
    for end in ("", "_p10", "_p90"):
        assert_allclose(ran.expected[f"price{end}"], last[f"price_gate_closure{end}"], rtol=1e-9)
    assert_allclose(ran.advised.market["price"], ran.expected["price"])
    assert 0 < ran.summary["forecast"]["structure_weight"] < 1, "both parts must be in what is compared"


@pytest.mark.slow
def test_nothing_after_gate_closure_moves_the_prediction(tested):
    given, other = tables(), tables(seed=1)
    given["market"].iloc[LAST:, 0] = 3 * other["market"]["price"][LAST:]
    given["dispatch"].iloc[TODAY + 12 :] = other["dispatch"][TODAY + 12 :]
    changed = ifmarket.backtest(ifmarket.Scenario(**given), days=1).market
    columns = ["price_gate_closure", "price_gate_closure_p10", "price_gate_closure_p90"]
    assert_allclose(changed[columns], tested.market[columns][-24:], rtol=1e-9)
    assert not np.allclose(changed["price_day_ahead"], tested.market["price_day_ahead"][-24:])


@pytest.mark.slow
def test_output_may_lag_the_prices(ran):
    assert_allclose(ifmarket.run(morning(tables(), TODAY)).expected, ran.expected, rtol=1e-9)
    late, real = ifmarket.run(morning(tables(), TODAY - 72)), tables()["market"]["price"]
    assert (late.expected["price"] - real[LAST:]).abs().mean() < 2


@pytest.mark.slow
def test_the_forecast_beats_yesterdays_price(tested):
    errors = tested.scores["price_mae"]
    assert errors["ifmarket-gate-closure"] < 0.6 * errors["yesterday"]
    assert errors["regression"] < errors["yesterday"]


@pytest.mark.slow
def test_a_saved_fit_reads_a_forecast_of_load_as_a_predictor(ran, tmp_path):
    ran.save(tmp_path / "fit")
    given = tables()
    alone = ifmarket.Scenario(given["suppliers"], forecast=given["market"][LAST:].drop(columns="price"))
    again = ifmarket.run(alone, estimate=tmp_path / "fit")
    assert_allclose(again.expected, ran.expected, rtol=1e-9)
    assert not any("read as demand" in warning for warning in again.warnings)


@pytest.mark.slow
def test_a_forecast_may_hold_only_its_periods(tmp_path):
    given = tables()
    morning(given).save(tmp_path)
    given["market"][LAST:][[]].to_csv(tmp_path / "forecast.csv")
    result = ifmarket.run(ifmarket.load_scenario(tmp_path))
    said = "\n".join(result.warnings)
    assert "no load_forecast for 2025-03-14 00:00 to 2025-03-14 23:00" in said
    assert "fuel_price (1)" in said
    assert result.expected["price"].between(20, 64).all()


def test_a_gap_in_a_predictor_is_named_with_its_period():
    given = tables()
    given["market"].iloc[LAST + 5, 1] = np.nan
    with pytest.raises(ifmarket.InputError, match=r"2025-03-14 05:00.*load_forecast: the value is missing"):
        ifmarket.run(morning(given))


def test_a_forecast_of_load_without_a_past_is_the_demand():
    given = tables()
    forecast = pd.DataFrame({"Load forecast (GW)": 0.5}, given["market"].index[LAST:])
    market = given["market"][:LAST].drop(columns="load_forecast")
    scenario = ifmarket.Scenario(given["suppliers"], market=market, forecast=forecast)
    assert scenario.forecast.to_dict("list") == {"demand": [500] * 24}


def test_a_demand_slope_is_never_silent():
    scenario = ifmarket.load_scenario("paper-3").replace(settings={"demand_slope": 0.5})
    assert any("0.5 MW less is served" in warning for warning in ifmarket.equilibrium(scenario).warnings)


def series(periods, seed=0):
    random = np.random.default_rng(seed)
    load = 10 * np.sin(2 * np.pi * periods.hour.to_numpy() / 24) + random.normal(0, 4, len(periods))
    return 50 + 2 * load + random.normal(0, 0.1, len(periods)), load[:, None]


def last_day(periods, price, load, count=24):
    known = len(periods) - count
    calendar = Calendar.of(periods[:known], periods[known:], False)
    return predict_by_day(calendar, price[:known], load, np.arange(known, len(periods)))


def test_the_regression_ignores_spikes_and_the_level_of_prices():
    periods = pd.date_range("2025-01-01", periods=30 * 24, freq="h")
    price, load = series(periods)
    plain = last_day(periods, price, load)
    assert_allclose(plain, 50 + 2 * load[-24:, 0], atol=0.5)
    assert_allclose(last_day(periods, 1000 * price - 7e4, load), 1000 * plain - 7e4, atol=10)
    price[[30, 31]] = 500
    assert_allclose(last_day(periods, price, load), plain, atol=2)


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_the_regression_takes_clock_changes_and_gaps(day, hours):
    periods = pd.date_range(end=f"{day} 23:00", periods=30 * 24, freq="h", tz="Europe/Madrid").delete(range(200, 260))
    price, load = series(periods)
    missed = np.abs(last_day(periods, price, load, hours) - price[-hours:])
    assert np.median(missed) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("spain", 2.2), ("new-york-city", 1.15)])
def test_real_day_ahead_prices(data, name, most):
    result = ifmarket.backtest(load(data, name))
    assert len(result.market) == 30 * 24
    assert result.scores.at["ifmarket-gate-closure", "price_mae"] <= most
    assert 0.7 <= result.held <= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("game", ["auto", "lines"])
def test_spanish_nuclear_gets_a_bound_and_the_fit_is_not_trusted(data, game):
    result = ifmarket.run(load(data, "spain"), game=game)
    nuclear = result.estimate.costs.loc["nuclear"]
    assert nuclear["status"] == "bounded"
    assert np.isnan([nuclear["marginal_cost"], nuclear["marginal_cost_low"]]).all()
    assert result.estimate.game == {"auto": "steps"}.get(game, game)
    assert result.trust.level == "low"
    assert "worse than yesterday's price" in " ".join(result.trust.reasons)


@pytest.mark.slow
def test_an_outage_moves_the_price_by_all_that_the_fitted_market_says(ran):
    scenario = morning(tables())
    periods = scenario.market.index.append(scenario.forecast.index)
    available = pd.DataFrame(100.0, periods, ["U0", "U1"])
    available.iloc[LAST:] = 0
    rise = ifmarket.run(scenario.replace(availability=available)).expected["price"] - ran.expected["price"]
    assert rise.mean() == pytest.approx(2 * 4, rel=0.15)  # two steps up the merit order


def test_prices_alone_give_the_regressions_price(tested):
    given = tables()
    market = given["market"]
    scenario = ifmarket.Scenario(given["suppliers"], market=market[:LAST], forecast=market[LAST:].drop(columns="price"))
    result = ifmarket.run(scenario)
    whole = ifmarket.backtest(ifmarket.Scenario(given["suppliers"], market=market), days=2)
    assert_allclose(result.expected["price"], whole.market["price_gate_closure"][-24:])
    assert whole.scores.at["regression", "price_mae"] == pytest.approx(tested.scores.at["regression", "price_mae"])
    assert "Offers need curves" in result.report()
    assert "is valid" in ifmarket.check(scenario).headline()[0]
    with pytest.raises(ifmarket.InputError, match="Offers need curves"):
        ifmarket.run(scenario, supplier="U3")


def test_a_history_of_two_days_is_not_trusted_at_gate_closure():
    given = tables(days=3)
    forecast = given["market"][48:].drop(columns="price")
    scenario = ifmarket.Scenario(
        given["suppliers"], market=given["market"][:48], dispatch=given["dispatch"][:48], forecast=forecast
    )
    assert "Too few days" in " ".join(ifmarket.run(scenario).trust.reasons)
