"""A clean history, spoiled in each way that operators' files are."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.screening.pipeline import screened
from tests.step_markets import step_market

UNITS = pd.DataFrame(
    {
        "beta": [0.05, 0.08, 0.1, 0.07],
        "p_max": [480, 400, 350, 400],
        "theta1": [4, 6, 5, 3],
        "theta2": [7, 7.2, 7.6, 7.8],
    },
    pd.Index(["Ash", "Box", "Elm", "Fir"], name="supplier"),
)
COUNT = 6 * 48


def played(seed, units=UNITS, **tables):
    """Six days of half-hours under lines, with a forecast, as the market would publish them."""
    random, index = np.random.default_rng(seed), pd.date_range("2026-02-02", periods=COUNT + 4, freq="30min")
    demand = 700 + 170 * np.sin(np.arange(len(index)) * np.pi / 24) + random.normal(0, 25, len(index))
    table = pd.DataFrame({"demand": demand, "fuel_price": random.uniform(5, 8, 7).repeat(48)[: len(index)]}, index)
    table = table.rename_axis("period")
    tables = {name: make(table.index) for name, make in tables.items()}
    history = ifmarket.simulate(ifmarket.Scenario(units, market=table[:COUNT], **tables), noise=0.003, seed=seed)
    return ifmarket.Scenario(
        units.drop(columns=["theta1", "theta2"]),
        market=history.market.drop(columns="demand"),
        dispatch=history.dispatch,
        forecast=table[COUNT:].assign(fuel_price=history.market["fuel_price"].mean(), demand=700),
    )


@cache
def clean(seed):
    return played(seed)


def with_cells(scenario, table, column, rows, value):
    frame = getattr(scenario, table).copy()
    frame.iloc[rows, frame.columns.get_loc(column)] = value
    return scenario.replace(**{table: frame})


def some_cells(table, values, count=1):
    def spoil(scenario, random):
        column = random.choice(getattr(scenario, table).columns)
        rows = random.choice(COUNT, count, replace=False)
        return with_cells(scenario, table, column, rows, random.choice(values)), f"column {column}"

    return spoil


def away(seed, random, rows):
    unit = random.choice(UNITS.index)

    def availability(index):
        return pd.DataFrame({unit: np.where(np.isin(np.arange(len(index)), rows), 0, 480)}, index)

    return with_cells(played(seed, availability=availability), "dispatch", unit, rows, np.nan), "out of the market"


def renamed(scenario, random):
    unit, cut = random.choice(UNITS.index), random.integers(40, COUNT - 40)
    dispatch, is_later = scenario.dispatch, np.arange(COUNT) >= cut
    dispatch = dispatch.assign(New=dispatch[unit].where(is_later), **{unit: dispatch[unit].mask(is_later)})
    suppliers = pd.concat([scenario.suppliers, scenario.suppliers.loc[[unit]].set_axis(["New"])]).rename_axis(
        "supplier"
    )
    return scenario.replace(suppliers=suppliers, dispatch=dispatch), "New starts in the next period"


def shifted(scenario, random):
    lag = random.choice([-4, -1, 1, 2])
    return scenario.replace(dispatch=scenario.dispatch.shift(lag, freq="30min")), f"dispatch = {-lag} under [shift]"


def copied(lag, length):
    def spoil(scenario, random):
        start, dispatch = random.integers(50, COUNT - 50), scenario.dispatch.copy()
        for t in range(start, start + length):
            dispatch.iloc[t] = dispatch.iloc[t - lag]
        return scenario.replace(dispatch=dispatch), "repeats an earlier reading"

    return spoil


def with_gap(scenario, random):
    later = pd.to_timedelta(np.where(np.arange(COUNT) < 96, -random.integers(60, 400), 0), "D")
    moved = {
        name: table.set_axis(table.index + later).rename_axis("period")
        for name in ("market", "dispatch")
        if (table := getattr(scenario, name)) is not None
    }
    return scenario.replace(**moved), "days after the period before"


def flags(scenario, random):
    return scenario.replace(availability=0 * scenario.dispatch + random.choice([1, 100])), "which is in MW"


SPOILS = {
    "a sentinel in output": some_cells("dispatch", [-9999, 9999, -999, 99999.9, 65535, 1e12]),
    "many sentinels": some_cells("dispatch", [-9999, 9999], 30),
    "impossible output": some_cells("dispatch", [-80, 1500, 4e4], 2),
    "a sentinel in the market": some_cells("market", [-9999, 9999, -999.99]),
    "a fuel price of zero": lambda s, random: (with_cells(s, "market", "fuel_price", [7], 0), "column fuel_price"),
    "renamed": renamed,
    "shifted": shifted,
    "MWh": lambda s, random: (s.replace(dispatch=s.dispatch / 2), 'dispatch = "MWh" under [units]'),
    "flags": flags,
    "frozen": copied(1, 20),
    "pasted": copied(48, 48),
    "a gap": with_gap,
}


@cache
def clean_estimate(seed):
    return ifmarket.estimate(clean(seed)).costs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", [*SPOILS, "retired", "started"])
def test_a_fault_is_named_and_leaves_the_costs_or_lowers_trust(kind, seed):
    random = np.random.default_rng([seed, len(kind)])
    if kind in SPOILS:
        scenario, named = SPOILS[kind](clean(seed), random)
    else:
        scenario, named = away(seed, random, np.arange(100) + (COUNT - 100) * (kind == "retired"))
    found = ifmarket.estimate(scenario)
    assert any(named in warning for warning in found.warnings[:2])
    if kind in ("shifted", "MWh", "renamed"):
        assert ifmarket.run(scenario).trust.level in (["low"] if kind == "shifted" else ["low", "moderate"])
        assert "Check the history" in " ".join(found.headline())
        return
    costs = found.costs.loc[UNITS.index]
    assert (costs["status"] == clean_estimate(seed)["status"]).all()
    fuel = found.scenario.market["fuel_price"].mean()
    assert_allclose(costs["cost"], UNITS["theta1"] + UNITS["theta2"] * fuel, rtol=0.003)


def test_a_clean_history_has_no_findings_and_is_not_copied():
    for scenario in (clean(0), clean(1), step_market(0, days=10).scenario, ifmarket.load_scenario("coastal")):
        assert screened(scenario) is scenario


def test_doubts_reach_the_trust_and_the_users_scenario_is_left_alone():
    assert ifmarket.run(clean(0)).trust.level == "high"
    spoiled = with_cells(clean(0), "dispatch", "Elm", [20], -9999)
    assert ifmarket.run(spoiled).trust.level == "high"
    assert spoiled.dispatch["Elm"].min() == -9999
    trust = ifmarket.run(with_gap(clean(0), np.random.default_rng(0))[0]).trust
    assert trust.level == "moderate" and "gap of a month" in " ".join(trust.reasons)
    assert "1 finding" in ifmarket.check(spoiled).headline()[1]


@pytest.mark.slow
@pytest.mark.parametrize("game", ["lines", "steps"])
def test_a_retired_unit_is_not_in_the_forecast(game):
    scenario = away(0, np.random.default_rng(0), np.arange(188, COUNT))[0]
    gone = scenario.dispatch.columns[scenario.dispatch.iloc[-1].isna()]
    assert (ifmarket.run(scenario, game=game).equilibrium.dispatch[gone] == 0).all(axis=None)


def test_demand_can_show_that_a_blank_unit_went_on_running():
    whole = clean(0).replace(market=clean(0).market.assign(demand=clean(0).dispatch.sum(axis=1)))
    sound = screened(with_cells(whole, "dispatch", "Box", np.arange(200, COUNT), np.nan))
    assert sound.out_of_service is None and "went on running" in sound.warnings[0]


def test_real_prices_of_999_and_real_spikes_stay():
    prices = clean(0).market["price"].to_numpy(copy=True)
    prices[[5, 50, 90]] = 999.99, 850, 14_000
    assert not screened(clean(0).replace(market=clean(0).market.assign(price=prices))).findings


def test_marks_that_cannot_be_set_aside_are_refused():
    with pytest.raises(ifmarket.InputError, match=r"forecast, row 2 .*column fuel_price: -9999"):
        ifmarket.run(with_cells(clean(0), "forecast", "fuel_price", [1], -9999))
    with pytest.raises(ifmarket.InputError, match="flags for off and on"):
        ifmarket.estimate(clean(0).replace(dispatch=1.0 * (clean(0).dispatch > 150)))


@pytest.mark.slow
@pytest.mark.parametrize("game", ["lines", "steps"])
@pytest.mark.parametrize("is_labelled", [True, False])
def test_wind_solar_and_storage_serve_demand_and_get_no_cost(game, is_labelled):
    thermal, random = clean(0), np.random.default_rng(0)
    hour = thermal.market.index.hour.to_numpy()
    others = {
        "Ridge Wind": random.uniform(0, 90, COUNT),
        "Meadow": np.clip(80 * np.sin((hour - 6) * np.pi / 12), 0, None).round(3),
        "Cell": 30.0 * (hour == 18) - 35.0 * (hour == 3),
    }
    kinds = {"kind": ["must-run", "must-run", "storage"]} if is_labelled else {}
    added = pd.DataFrame({"p_max": [100, 100, 40], **kinds}, list(others))
    scenario = thermal.replace(
        suppliers=pd.concat([thermal.suppliers, added]).rename_axis("supplier"),
        dispatch=thermal.dispatch.assign(**others),
    )
    result = ifmarket.run(scenario, game=game)
    costs, dispatch = result.estimate.costs, result.equilibrium.dispatch
    assert costs.loc[list(others), "cost"].isna().all()
    assert_allclose(dispatch[["Meadow", "Cell"]], 0, atol=1e-9)  # the forecast starts at midnight
    assert dispatch["Ridge Wind"].between(10, 80).all()
    assert_allclose(dispatch.sum(axis=1), 700)
    assert not any("meters" in warning or "Slopes were assumed" in warning for warning in result.warnings)
    assert any("column kind" in warning for warning in result.warnings) != is_labelled
    if game == "lines":
        assert_allclose(costs.loc[UNITS.index, "cost"], clean_estimate(0)["cost"], rtol=1e-6)


def test_wind_that_drifts_with_the_fuel_price_is_still_found():
    history = clean(0)
    gusts = np.random.default_rng(0).uniform(0, 20, COUNT)
    wind = gusts + 100 * history.market["fuel_price"].rank(pct=True)
    assert wind.corr(history.market["price"]) > 0.3
    suppliers = history.suppliers.reindex([*history.suppliers.index, "Ridge Wind"])
    windy = history.replace(suppliers=suppliers, dispatch=history.dispatch.assign(**{"Ridge Wind": wind}))
    assert screened(windy).kinds["Ridge Wind"] == "must-run"


def gists(scenario):
    return [finding.gist for finding in screened(scenario).findings]


@pytest.mark.parametrize(("unit", "factor"), [("GW", 1e-3), ("kW", 1e3)])
def test_output_in_another_multiple_is_named_with_the_setting_that_mends_it(unit, factor):
    history = clean(0)
    tables = history.tables | {"dispatch": history.dispatch * factor}
    assert f"Output may be in {unit} and not in MW" in gists(ifmarket.Scenario(**tables))
    assert gists(ifmarket.Scenario(**tables, settings={"units": {"dispatch": unit}})) == []


def test_a_p_max_that_stands_for_no_limit_is_not_a_sign_of_gw():
    assert gists(clean(0).replace(suppliers=clean(0).suppliers.assign(p_max=999_999))) == []


def test_a_fuel_price_whose_unit_changes():
    market = clean(0).market
    per_mwh = market.assign(fuel_price=market["fuel_price"] * np.where(np.arange(COUNT) < 144, 1, 3.6))
    assert gists(clean(0).replace(market=per_mwh)) == ["The unit of fuel_price may change within the history"]


@pytest.mark.parametrize("lag", [-1, 1])
def test_a_shift_is_found_where_prices_move_in_steps(lag):
    history = step_market(0, days=21).scenario
    late = history.replace(dispatch=history.dispatch.shift(lag))
    assert f"dispatch = {-lag} under [shift]" in screened(late).warnings[0]


@pytest.mark.parametrize("name", ["south-australia", "rts-plexos"])
def test_and_in_histories_that_others_made(name, data):
    history = ifmarket.load_scenario(data / name)
    assert gists(history) == []
    assert "Output and prices look 1 period apart" in gists(history.replace(dispatch=history.dispatch.shift(-1)))


def test_tables_a_day_apart():
    late = clean(0).replace(dispatch=clean(0).dispatch.shift(1, freq="D"))
    assert "dispatch = -48 under [shift]" in screened(late).warnings[0]


def test_only_one_table_keeps_summer_time():
    history = ifmarket.load_scenario("coastal")
    dispatch = history.dispatch.copy()
    dispatch[-168:] = dispatch.shift(1)[-168:]
    warning = screened(history.replace(dispatch=dispatch)).warnings[0]
    assert warning.startswith(f"In 1 week from {dispatch.index[-168]:%Y-%m-%d}")
    assert "summer time" in warning


def test_output_may_stand_still_while_imports_follow_the_price():
    history = step_market(5, days=30).scenario
    assert (history.dispatch.diff() == 0).all(axis=1).rolling(4).sum().max() == 4
    assert gists(history) == []
