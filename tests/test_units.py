"""Kinds of unit, ramps, commitment and storage, as tables."""

import io

import pandas as pd
import pytest

from ifmarket import InputError, Scenario, load_scenario

SUPPLIERS = "supplier,owner,p_min,p_max,theta1\ncoal,A,0,100,20\ngas,A,0,80,50\n"
STORAGE = "supplier,power,energy,efficiency,initial,owner\ncell,10,40,0.81,5,B\n"
DISPATCH = "period,coal,cell\n1,60,-10\n2,42,8\n"
NETWORK = {
    "suppliers": "supplier,bus\ncoal,n\ngas,s\n",
    "lines": "line,from_bus,to_bus,reactance\nl,n,s,0\n",
    "loads": "period,n,s\n1,5,5\n",
}


def table(text):
    return pd.read_csv(io.StringIO(text))


def scenario(settings=None, **tables):
    return Scenario(settings=settings, **{k: table(v) for k, v in {"suppliers": SUPPLIERS, **tables}.items()})


def test_kinds_are_read_in_any_spelling_and_need_no_fuel_price():
    made = scenario(
        suppliers="supplier,kind,fuel\na,Must Run,wind\nb,must_run,sun\nc,,gas\nd,STORAGE,water\n",
        market="period,demand,fuel_price_gas\n1,5,3\n",
    )
    assert list(made.kinds) == ["must-run", "must-run", "dispatchable", "storage"]
    assert list(scenario().kinds) == ["dispatchable"] * 2


@pytest.mark.parametrize(
    ("cells", "kind", "note"),
    [
        ("Wind Onshore,,", "must-run", "taken as must-run"),
        ("Hydro Run-of-river,water,", "must-run", "taken as must-run"),
        (",solar,", "must-run", "taken as must-run"),
        (",Battery,", "storage", "taken as storage"),
        ("pumped hydro,water,", "storage", "taken as storage"),
        ("battery,,30", "dispatchable", "left dispatchable"),
        ("type 7,,", "dispatchable", "type 7 is not known"),
        ("hydro,water,", "dispatchable", None),
        ("CCGT,gas,", "dispatchable", None),
        ("dispatchable,wind,", "dispatchable", None),
    ],
)
def test_kinds_in_peoples_own_words(cells, kind, note):
    made = scenario(suppliers=f"supplier,kind,fuel,theta1\na,{cells}\nb,,gas,\n", market="period,fuel_price\n1,3\n")
    assert list(made.kinds) == list(made.replace(name="copy").kinds) == [kind, "dispatchable"]
    assert note in made.warnings[0] if note else not made.warnings


def test_storage_joins_the_suppliers_and_survives_saving(tmp_path):
    made = scenario(storage=STORAGE, dispatch=DISPATCH)
    assert made.suppliers.loc["cell"].dropna().to_dict() == {"owner": "B", "p_min": -10, "p_max": 10, "kind": "storage"}
    made.save(tmp_path / "saved")
    again = load_scenario(tmp_path / "saved")
    for name, frame in made.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], frame, check_like=True, check_column_type=False)
    larger = again.replace(storage=table(STORAGE).assign(power=25, owner="C"))
    assert list(larger.suppliers.loc["cell", ["p_min", "p_max", "owner"]]) == [-25, 25, "C"]
    assert list(larger.dispatch) == ["coal", "cell"]


def test_a_unit_that_leaves_storage_leaves_the_market():
    made = scenario(suppliers=SUPPLIERS + "cell,,,,3\n", storage=STORAGE, dispatch=DISPATCH)
    assert made.replace(storage=made.storage.assign(power=1)).suppliers.at["cell", "theta1"] == 3
    without = made.replace(storage=None)
    assert without.storage is None
    assert list(without.suppliers.index) == ["coal", "gas"]
    assert "cell was taken out of dispatch" in without.warnings[-1]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"suppliers": "supplier,ramp_up\na,-1\n"}, "row 1, column ramp_up: -1.0 is negative"),
        ({"suppliers": "supplier,min_up\na,2\n"}, "row 1, column p_max: .* finite p_max"),
        ({"suppliers": "supplier,p_min,p_max,start_cost\na,-1,5,0\n"}, "row 1, column p_min: it is -1"),
        ({"suppliers": "supplier,p_max,min_down,kind\na,5,1,must run\n"}, "row 1, column kind: .* not must-run"),
        ({"suppliers": "supplier,p_max,min_up\na,5,1\n", "settings": {"limits": False}}, "limits = false"),
        ({"suppliers": "supplier,p_max,min_up,initial_hours\na,5,1,0\n"}, "column initial_hours: 0 is neither"),
        ({"suppliers": "supplier,owner,impact\na,A,1\nb,A,\nc,A,2\n"}, "row 3, column impact: 2.0 differs"),
        ({"storage": STORAGE.replace("0.81", "81")}, "row 1, column efficiency: 81.0 looks like a percentage"),
        ({"storage": STORAGE.replace("0.81", "0")}, "row 1, column efficiency: .* above 0"),
        ({"storage": STORAGE.replace(",5,", ",41,")}, "row 1, column initial: 41.0 MWh is above energy"),
        ({"storage": STORAGE.replace("cell", "gas")}, "row 2, column p_max: 80.0 contradicts storage, row 1"),
        ({**NETWORK, "storage": STORAGE}, "storage, row 1, column bus: the cell is empty"),
        ({**NETWORK, "storage": STORAGE.replace("owner", "bus")}, 'storage, row 1, column bus: unknown bus "B"'),
        ({**NETWORK, "lines": "line,from_bus,to_bus,reactance,angle_min,angle_max\nl,n,s,1,9,3\n"}, "above angle_max"),
        ({"suppliers": "supplier,region\na,N\n", "storage": STORAGE, "settings": {"region": "N"}}, "has no region"),
    ],
)
def test_a_fault_names_its_cell(tables, message):
    with pytest.raises(InputError, match=message):
        scenario(**tables)


def test_a_broken_storage_table_is_the_only_fault_reported():
    with pytest.raises(InputError) as caught:
        scenario(storage=STORAGE.replace("40", "lots"), dispatch=DISPATCH)
    assert len(caught.value.problems) == 1


def test_an_extension_in_a_file_says_whether_it_wants_the_whole_day(tmp_path):
    (tmp_path / "suppliers.csv").write_text(SUPPLIERS)
    (tmp_path / "rules.py").write_text("def hour(m): pass\ndef day(m): pass\nday.whole_day = True\n")
    loaded = load_scenario(tmp_path, allow_extensions=True, extensions=["rules.py:hour", "rules.py:day"])
    assert [extension.whole_day for extension in loaded.extensions] == [False, True]
