"""Time as operators write it and tables as people keep them, on cases small enough to work by hand."""

import pandas as pd
import pytest

from ifmarket import InputError, load_scenario

SUPPLIERS = "supplier,p_max\nA,500\nB,500\n"


@pytest.fixture
def load(folder):
    return lambda **files: load_scenario(folder(**{"suppliers": SUPPLIERS, **files}))


def test_shift_and_units_are_applied_once(load, tmp_path):
    made = load(
        dispatch="period,A\n2025-01-06 00:30,1000\n2025-01-06 01:00,3000\n",
        scenario='[shift]\ndispatch = -1\n[units]\ndispatch = "kWh"\n',
    )
    made.save(tmp_path / "saved")
    for scenario in (made, made.replace(name="copy"), load_scenario(tmp_path / "saved")):
        assert scenario.dispatch["A"].to_dict() == {pd.Timestamp("2025-01-06"): 2, pd.Timestamp("2025-01-06 00:30"): 6}


@pytest.mark.parametrize(("first", "second", "moved"), [(1, 2, {2: 5, 3: 6}), ("h1", "h2", {"h2": 5})])
def test_labels_are_shifted_too(first, second, moved, load):
    made = load(dispatch=f"period,A\n{first},5\n{second},6\n", scenario="[shift]\ndispatch = 1\n")
    assert made.dispatch["A"].to_dict() == moved


def test_a_loss_factor_is_above_zero(load):
    assert load(suppliers="supplier,loss_factor\nA,0.9\n").suppliers.at["A", "loss_factor"] == 0.9
    with pytest.raises(InputError, match="row 2, column loss_factor"):
        load(suppliers="supplier,loss_factor\nA,0\n")
