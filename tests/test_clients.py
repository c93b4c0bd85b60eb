"""Series and DataFrames in the shapes of entsoe-py 0.8 and gridstatus 0.37."""

import numpy as np
import pandas as pd
import pytest

from ifmarket import InputError, Scenario
from ifmarket.inputs.clients import from_clients
from ifmarket.inputs.settings import Settings

OWN = pd.DataFrame({"supplier": ["A"], "p_max": [10]})
# The clocks go back on this day.
HOURS = pd.date_range("2024-10-27", periods=25, freq="h", tz="Europe/Berlin")
QUARTERS = pd.date_range("2024-10-27", periods=100, freq="15min", tz="Europe/Berlin")
PRICE = pd.Series(np.arange(25.0), HOURS)
LOAD = pd.DataFrame({"Forecasted Load": np.arange(100.0)}, QUARTERS)
WEATHER = pd.DataFrame({"Solar": 1.0, "Wind Offshore": 2.0, "Wind Onshore": 3.0}, QUARTERS)
NEW_YORK = pd.date_range("2025-01-10", periods=48, freq="h", tz="US/Eastern")


def converted(**sources):
    return from_clients(sources, Settings())


def intervals(times, **columns):
    return pd.DataFrame({"Time": times, "Interval Start": times, "Interval End": times + times.freq, **columns})


def lmp(place, price, market="DAY_AHEAD_HOURLY"):
    return intervals(NEW_YORK, Market=market, Location=place, **{"Location Type": "Zone"}, LMP=price, Energy=1.0)


def issued(time, load):
    return intervals(NEW_YORK, **{"Publish Time": pd.Timestamp(time, tz="US/Eastern"), "Load Forecast": load})


def test_a_series_with_no_name_is_the_price():
    scenario = Scenario(OWN, market=PRICE[1:])
    assert scenario.market["price"].to_dict() == PRICE[1:].to_dict()
    assert scenario.settings.period_ending is False
    assert "market: the Series with no name was read as price." in scenario.warnings


@pytest.mark.parametrize("join", [list, lambda parts: pd.concat(parts, axis=1, sort=True)])
def test_forecasts_are_averaged_over_the_prices_periods(join):
    market = converted(market=join([PRICE, LOAD, WEATHER]))["market"]
    assert list(market.index) == list(HOURS)
    assert market["load_forecast"].tolist() == [4 * hour + 1.5 for hour in range(25)]
    assert market.iloc[3].to_dict() == {
        **{"price": 3, "load_forecast": 13.5, "solar_forecast": 1},
        **{"wind_offshore_forecast": 2, "wind_onshore_forecast": 3},
    }


def test_an_hour_that_lacks_a_quarter_has_no_mean():
    market = converted(market=[PRICE, LOAD.drop(QUARTERS[5])])["market"]
    assert market["load_forecast"].isna().tolist() == [hour == 1 for hour in range(25)]


def test_tomorrows_hourly_forecast_takes_the_markets_quarter_hours():
    forecast = converted(market=pd.Series(1.0, QUARTERS), forecast=LOAD[::4])["forecast"]
    assert forecast["load_forecast"].tolist() == [quarter // 4 * 4 for quarter in range(100)]


def test_queries_may_overlap_but_not_differ():
    assert converted(market=[PRICE[:10], PRICE[9:]])["market"]["price"].tolist() == PRICE.tolist()
    with pytest.raises(InputError, match=r"period 2024-10-27 08:00\+01:00, column price: it has several values"):
        converted(market=[PRICE[:10], PRICE[9:] + 1])


def test_actual_output_is_not_taken_for_a_forecast():
    market = converted(market=[PRICE, WEATHER.assign(Nuclear=9.0)])["market"]
    assert not [name for name in market if name.endswith("_forecast")]


def test_generation_is_dispatch_by_technology():
    output = {
        ("Fossil Gas", "Actual Aggregated"): 50.0,
        ("Fossil Gas", "Actual Consumption"): 1.0,
        ("Hydro Pumped Storage", "Actual Aggregated"): [np.nan] * 4 + [30.0] * 96,
        ("Hydro Pumped Storage", "Actual Consumption"): 10.0,
    }
    suppliers = pd.DataFrame({"supplier": ["fossil gas", "hydro pumped storage"]})
    scenario = Scenario(suppliers, market=PRICE, dispatch=pd.DataFrame(output, QUARTERS))
    assert scenario.dispatch.to_numpy().tolist() == [[50, -10]] + [[50, 20]] * 24
    assert "dispatch: Actual Consumption of Fossil Gas was not used." in scenario.warnings


@pytest.mark.parametrize("columns", [["Time"], ["Time", "Interval Start", "Interval End"]])
def test_prices_of_one_location_with_the_fuel_mix(columns):
    both = pd.concat([lmp("N.Y.C.", 40.0), lmp("WEST", 20.0)])
    mix = intervals(pd.date_range(NEW_YORK[0], periods=48 * 12, freq="5min"))[columns].assign(Nuclear=3000.0)
    suppliers = pd.DataFrame({"supplier": ["Nuclear"]})
    scenario = Scenario(suppliers, market=both, dispatch=mix, settings={"region": "WEST"})
    assert scenario.market["price"].to_dict() == dict.fromkeys(NEW_YORK, 20)
    assert scenario.dispatch["Nuclear"].tolist() == [3000] * 48
    with pytest.raises(InputError, match=r"it holds N\.Y\.C\., WEST"):
        Scenario(suppliers, market=both)
    assert Scenario(OWN.assign(bus="WEST"), prices=both).prices.iloc[0].to_dict() == {"N.Y.C.": 40, "WEST": 20}


def test_real_time_prices_are_pointed_out():
    warnings = Scenario(OWN, market=lmp("WEST", 1.0, "REAL_TIME_HOURLY")).warnings
    assert "market: these are prices of REAL_TIME_HOURLY, not of the day-ahead market." in warnings


def test_only_forecasts_of_the_day_before_are_taken():
    issues = [
        ("2025-01-08 09:00", 1.0),
        ("2025-01-09 09:00", 2.0),
        ("2025-01-09 15:00", 3.0),
        ("2025-01-10 08:00", 4.0),
    ]
    market = converted(market=[lmp("WEST", 1.0), pd.concat(issued(*issue) for issue in issues)])["market"]
    assert market["load_forecast"].tolist() == [2] * 24 + [4] * 24

    warnings = " ".join(Scenario(OWN, market=[lmp("WEST", 1.0), issued("2025-01-10 11:00", 5.0)]).warnings)
    assert "24 periods were left out" in warnings
    assert "24 periods were published after 10:00" in warnings
    with pytest.raises(InputError, match="none was known at gate closure"):
        converted(forecast=issued("2025-01-11 00:00", 5.0))


def test_other_tables_are_left_alone():
    own = pd.DataFrame({"price": 1.0, "A": 2.0, "Solar": 3.0}, HOURS)
    assert converted(market=own)["market"] is own
    assert from_clients({"forecast": LOAD}, Settings(columns={"demand": "Forecasted Load"}))["forecast"] is LOAD
