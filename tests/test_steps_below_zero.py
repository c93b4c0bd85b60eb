"""The steps of a unit that can draw power start at its p_min, wherever they are read or written."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import ifmarket
from ifmarket.games.lines.estimation.history import offered_lines
from ifmarket.market.assembly import market_of
from ifmarket.market.horizon import Horizon
from tests.markets import periods

# Each unit's p_min, and its steps as (cost, MW). The pump pays up to 25 for its last 40 MW, and 45 for its first.
PLANT = {
    "Pump": (-80, [(25, 40), (45, 40)]),
    "Swing": (-30, [(20, 30), (55, 50)]),
    "Coal": (0, [(15, 100)]),
    "Gas": (0, [(35, 100)]),
}
SLOPE = 8


def output_at(price):
    return pd.DataFrame({name: low + sum(mw * (price > c) for c, mw in steps) for name, (low, steps) in PLANT.items()})


def pumped(with_offers=False):
    """Price takers against imports that follow the price, and two periods to come that should clear at 22 and 50."""
    times = pd.date_range("2025-01-01", periods=146, freq="h", name="period")
    price = pd.Series(np.append(np.random.default_rng(0).uniform(10, 65, 144), [22, 50]), times)
    dispatch = output_at(price)
    market = pd.DataFrame({"price": price, "demand": dispatch.sum(axis=1) + SLOPE * price})
    limits = [(name, low, low + sum(mw for _, mw in steps)) for name, (low, steps) in PLANT.items()]
    offers = [(t, name, *step) for t in times[:-2] for name, (_, steps) in PLANT.items() for step in steps]
    return ifmarket.Scenario(
        pd.DataFrame(limits, columns=["supplier", "p_min", "p_max"]),
        market=market[:-2],
        dispatch=dispatch[:-2],
        forecast=market[["demand"]][-2:],
        offers=pd.DataFrame(offers, columns=["period", "supplier", "price", "mw"]) if with_offers else None,
        settings={"demand_slope": SLOPE, "price_cap": 200},
    )


def offered_at(offers, period, name, price):
    steps = offers[(offers.index == period) & (offers["supplier"] == name)]
    return PLANT[name][0] + steps["mw"][steps["price"] < price].sum()


def test_a_battery_charges_below_its_first_step(folder):
    scenario = ifmarket.load_scenario(
        folder(
            suppliers="supplier,p_min,p_max\nA,0,300\nCell,-40,60\n",
            market="period,demand\n1,200\n2,200\n3,200\n",
            offers="period,supplier,price,mw\n"
            + "".join(f"{t},A,{p},300\n{t},Cell,30,40\n{t},Cell,80,60\n" for t, p in enumerate((10, 50, 90), 1)),
        )
    )
    for solver in (None, "highs"):
        assert ifmarket.clear(scenario, solver=solver).dispatch["Cell"].tolist() == approx([-40, 0, 60])
    model = ifmarket.build_clearing(scenario)
    ifmarket.solve(model, "highs")
    assert pyo.value(model.dispatch["Cell"]) == approx(-40)


@pytest.mark.slow
@pytest.mark.parametrize("with_offers", [False, True])
def test_the_steps_game_finds_what_a_pump_will_pay(with_offers, tmp_path):
    scenario = pumped(with_offers)
    result = ifmarket.run(scenario)
    assert result.estimate.game == "steps"
    for name in ("Pump", "Swing"):
        found, steps = result.estimate.steps.loc[[name]], PLANT[name][1]
        ends = np.cumsum([mw for _, mw in steps])
        at_middles = found["cost"].iloc[np.searchsorted(found["mw"].cumsum(), ends - 10)]
        assert found["mw"].sum() == approx(ends[-1])
        assert at_middles.tolist() == approx([cost for cost, _ in steps], abs=1)

    expected = output_at(pd.Series([22, 50], scenario.forecast.index))
    assert result.equilibrium.dispatch.to_numpy() == approx(expected.to_numpy(), abs=1e-6)
    for period, price in zip(expected.index, (22, 50), strict=True):
        assert {name: offered_at(result.offers, period, name, price) for name in PLANT} == approx(
            dict(expected.T[period])
        )
    if not with_offers:  # Coal and Gas were never between their limits, so only their offers give them a cost
        return
    result.estimate.save(tmp_path / "found")
    unseen = ifmarket.Scenario(scenario.suppliers, forecast=scenario.forecast, settings={"demand_slope": SLOPE})
    again = ifmarket.equilibrium(unseen, costs=tmp_path / "found" / "costs.csv")
    assert again.dispatch.to_numpy() == approx(expected.to_numpy(), abs=1e-6)


@pytest.mark.slow
def test_a_pumps_advised_offers_span_its_range_and_earn_its_value():
    scenario = pumped()
    result = ifmarket.run(scenario, supplier="Pump")
    first = scenario.forecast.index[0]
    assert [offered_at(result.offers, first, "Pump", price) for price in (0, 50)] == approx([-80, 0])
    assert offered_at(result.offers, first, "Pump", 27) >= -40 - 1e-6  # a buyer never bids above its value
    # It draws 80 MW at 22 in one period of the two.
    assert result.outlook.at["bidding at cost", "profit"] == approx((40 * 3 + 40 * 23) / 2, rel=0.1)
    earned = ifmarket.backtest(scenario, supplier="Pump", days=1).profits.iloc[0]
    assert earned["at_cost"] == approx(earned["as_offered"], rel=0.05)


def test_an_entrant_may_draw_power():
    entrant = pd.DataFrame({"supplier": ["Load"], "theta1": 30.0, "p_min": -10.0, "p_max": 0.0})
    assert ifmarket.whatif(pumped(), add=entrant).dispatch["Load"].tolist() == approx([-10, 0])


def test_a_line_through_steps_starts_at_p_min():
    offers = pd.DataFrame({"period": 1, "supplier": "Cell", "price": [20, 30, 40, 50], "mw": 25})
    suppliers = pd.DataFrame({"supplier": ["Cell"], "p_min": -50, "p_max": 50})
    scenario = ifmarket.Scenario(suppliers, offers=offers, market=pd.DataFrame({"price": [30.0]}, periods(1)))
    lines = offered_lines(scenario, market_of(Horizon.history(scenario)))
    assert [lines.beta[0], lines.bids(lines.beta)[0, 0]] == approx([0.4, 35])
    assert [lines.lower[0, 0], lines.upper[0, 0]] == approx([-50, 50])


@pytest.fixture(scope="module")
def of_lines():
    suppliers = pd.DataFrame(
        {"supplier": ["Load", "B", "C"], "theta1": [40.0, 10, 12], "beta": 0.2, "p_min": [-100, 0, 0]}
    ).assign(p_max=[20, 300, 300])
    market = pd.DataFrame({"demand": np.linspace(60, 160, 30)}, periods(30))
    return ifmarket.simulate(ifmarket.Scenario(suppliers, market=market))


def test_steps_made_from_lines_clear_as_the_lines_do(of_lines):
    result = ifmarket.run(of_lines, game="lines")
    assert (result.equilibrium.dispatch["Load"] < -10).all()
    cleared = ifmarket.clear(of_lines.replace(offers=result.offers, bids=None))
    # Marginal steps tie, so output may differ by half of one.
    assert cleared.dispatch["Load"].to_numpy() == approx(result.equilibrium.dispatch["Load"].to_numpy(), abs=6.01)
    assert cleared.market["price"].to_numpy() == approx(result.equilibrium.market["price"].to_numpy())


def test_no_step_made_from_a_line_is_above_the_cap(of_lines):
    loose = ifmarket.run(of_lines.replace(settings={"alpha_max": 45}), game="lines")
    assert loose.offers["price"].max() > 45
    assert any("set price_cap" in warning for warning in loose.warnings)
    assert ifmarket.run(of_lines.replace(settings={"price_cap": 45}), game="lines").offers["price"].max() == 45
