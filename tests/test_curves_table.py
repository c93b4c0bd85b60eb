"""The table of aggregated curves: how it is read, checked, cleared and saved."""

import numpy as np
import pandas as pd
import pytest

import ifmarket
from ifmarket.inputs import writing
from ifmarket.inputs.curves import clearing_price, clearing_prices

# At 1, 100 MW at 10 and 100 MW at 30 meet 150 MW bid at 50. At 2, 80 MW bid at 20 are filled in part.
CURVES = """period,price,supply,demand
1,10,100,150
1,30,200,150
1,50,200,150
2,10,100,130
2,20,100,130
2,30,200,50
"""
OWN = pd.DataFrame({"supplier": ["A"], "p_max": [10]})


def load(folder, curves=CURVES):
    (folder / "suppliers.csv").write_text("supplier,p_max\nA,10\n")
    (folder / "curves.csv").write_text(curves)
    return ifmarket.load_scenario(folder)


def test_curves_alone_are_a_history(tmp_path):
    scenario = load(tmp_path)
    assert not scenario.warnings
    assert list(scenario.market.index) == [1, 2]
    assert clearing_prices(scenario.curves).tolist() == [30, 20]
    assert len(scenario._during(pd.Index([2])).curves) == 3


def test_rows_come_in_any_order_and_exact_repeats_are_dropped(tmp_path):
    curves = load(tmp_path).curves
    mixed = pd.concat([curves, curves[:1]]).sample(frac=1, random_state=0)[["demand", "price", "supply"]]
    scenario = ifmarket.Scenario(OWN, curves=mixed)
    pd.testing.assert_frame_equal(scenario.curves, curves)
    assert "1 row dropped" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,20,90,130", r"column supply: supply falls to 90"),
        ("2,20,100,140", r"column demand: demand rises to 140"),
        ("2,10,110,130", r"column price: 10.0 is given twice"),
        ("2,20,,130", r"column supply: the cell is empty"),
        ("2,20,100,-1", r"column demand: -1.0 is negative"),
    ],
)
def test_a_fault_is_named_with_its_row_and_period(tmp_path, row, message):
    with pytest.raises(ifmarket.InputError, match=rf"curves.csv, row 6 \(2\), {message}"):
        load(tmp_path, CURVES.replace("2,20,100,130", row))


@pytest.mark.parametrize("rows", ["3,10,5,90\n3,20,9,90\n", "3,10,50,9\n3,20,90,5\n", "3,10,0,9\n3,20,9,0\n"])
def test_curves_that_do_not_cross_are_named(tmp_path, rows):
    assert load(tmp_path, CURVES + rows).warnings == ["curves.csv: supply and demand do not cross in 1 period: 3."]
    with pytest.raises(ifmarket.InputError, match="do not cross in any period"):
        load(tmp_path, "period,price,supply,demand\n" + rows)


def test_a_shortage_clears_at_the_last_price_and_a_surplus_at_the_first():
    price = np.array([10.0, 20.0])
    assert clearing_price(price, np.array([5.0, 9.0]), np.array([90.0, 90.0])) == 20
    assert clearing_price(price, np.array([50.0, 90.0]), np.array([9.0, 5.0])) == 10


def at(times):
    steps = [(time, 10 * k + step, 100 * step, 150) for k, time in enumerate(times) for step in (1, 2)]
    return pd.DataFrame(steps, columns=["period", "price", "supply", "demand"])


def test_the_hour_that_the_clocks_repeat_has_two_curves():
    curves = at([f"2025-10-26 0{hour}:00" for hour in (3, 2, 2, 1)]).iloc[[6, 7, 4, 5, 2, 3, 0, 1]]
    scenario = ifmarket.Scenario(OWN, curves=curves, settings={"timezone": "Europe/Madrid"})
    assert clearing_prices(scenario.curves).tolist() == [32, 22, 12, 2]


def test_curves_are_never_averaged():
    times = pd.date_range("2025-01-01", periods=96, freq="15min")
    with pytest.raises(ifmarket.InputError, match="periods last 60 and 15 minutes"):
        ifmarket.Scenario(OWN, curves=at(times), market=pd.DataFrame({"period": times[::4], "price": 1.0}))


def test_large_curves_are_saved_compressed(tmp_path, monkeypatch):
    scenario = load(tmp_path)
    scenario.save(tmp_path / "out")
    monkeypatch.setattr(writing, "MOST_PLAIN_CURVE_ROWS", 5)
    scenario.save(tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").glob("curves*")] == ["curves.csv.gz"]
    pd.testing.assert_frame_equal(ifmarket.load_scenario(tmp_path / "out").curves, scenario.curves)


def test_the_real_curves_give_the_published_prices(data):
    scenario = ifmarket.load_scenario(data / "japan")
    assert not scenario.warnings
    assert clearing_prices(scenario.curves).tolist() == scenario.market["price"].tolist()
