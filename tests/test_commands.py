"""The command line: what each command writes, and how it ends."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.conftest import ROOT

WRITES = {
    ("estimate", "paper-3"): {
        "costs": "status cost theta1 theta2 beta beta_source n_marginal cost_low cost_high theta1_low theta2_high"
    },
    ("estimate", "paper-3", "--method", "random-search"): {"search": "objective discrepancy"},
    ("clear", "paper-3"): {"market": "demand price cost", "dispatch": "S1 S3"},
    ("clear", "three-bus"): {"prices": "north south", "flows": "north-south"},
    ("respond", "paper-3", "--supplier", "S2"): {"bids": "S1 S2", "market": "price", "dispatch": "S2", "profits": "S2"},
    ("equilibrium", "paper-3", "--method", "iterate"): {"bids": "S1", "market": "price regret status", "profits": "S1"},
    ("simulate", "paper-3", "--periods", "30", "--noise", "0.01"): {
        "suppliers": "beta",
        "market": "price",
        "dispatch": "S1",
    },
    ("backtest", "paper-3"): {"scores": "price_mae dispatch_mae", "market": "price", "dispatch": "S1"},
    ("monitor", "paper-3"): {"monitor": "hhi rsi competitive_price lerner", "owners": "markup withheld"},
    ("check", "paper-3"): {"identification": "status"},
    ("run", "paper-3", "--supplier", "S1"): {
        "costs": "cost",
        "bids": "S3",
        "offers": "supplier price mw",
        "outlook": "profit",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("words", WRITES, ids=" ".join)
def test_each_command_writes_its_tables(words, cli):
    ran = cli(*words)
    for name, columns in WRITES[words].items():
        assert set(columns.split()) <= set(ran.table(name).columns)
    assert set(ran.summary) >= {"format_version", "versions", "settings", "seed", "solver", "engine", "warnings"}
    assert ran.printed.strip()


@pytest.mark.slow
def test_one_commands_output_is_anothers_input(cli, tmp_path):
    cli("simulate", "paper-4", "--noise", "0.01", "--seed", "3", out="history")
    cli("estimate", "history", out="costs")
    played, run = (
        cli("equilibrium", "history", "--costs", "costs/costs.csv", out="played"),
        cli("run", "history", out="run"),
    )
    pd.testing.assert_frame_equal(played.table("bids"), run.table("bids"))
    for table in ("suppliers.csv", "scenario.toml"):
        shutil.copy(tmp_path / "history" / table, tmp_path / "played")
    assert_allclose(cli("clear", "played").table("dispatch"), played.table("dispatch"))


@pytest.mark.slow
def test_settings_and_options_come_from_the_file_or_the_command_line(cli, tmp_path):
    ifmarket.load_scenario("paper-3").replace(settings={"estimate": {"method": "minimax", "seed": 4}}).save(
        tmp_path / "own"
    )
    assert cli("estimate", "own").summary["settings"]["method"] == "minimax"
    ran = cli(
        "estimate",
        "own",
        "--set",
        "estimate.method=robust",
        "--set",
        "currency=GBP",
        "--bound",
        "theta2=0,0.75",
        "--time-limit",
        "60",
    )
    assert [ran.summary["settings"][name] for name in ("method", "seed", "currency")] == ["robust", 4, "GBP"]
    assert ran.summary["settings"]["solver"] == {"name": "highs", "time_limit": 60}
    assert ran.table("costs")["theta2"].max() == pytest.approx(0.75)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("run", "paper5"), 'Did you mean "paper-5"'),
        (("run", "paper-5", "--supplier", "S55"), 'Did you mean "S5"'),
        (("estimate", "paper-5", "--method", "minmax"), 'Did you mean "minimax"'),
        (("estimate", "paper-5", "--train-share", "2"), "between 0 and 1"),
        (("estimate", "paper-5", "--bound", "theta2"), "KEY=VALUE"),
        (("estimate", "paper-5", "--set", "limits.x=1"), "limits"),
        (("simulate", "paper-5", "--noise", "5"), "1% is 0.01"),
        (("equilibrium", "paper-5", "--costs", "none.csv"), "no costs file"),
        (("equilibrium", "paper-5", "--jobs", "0"), "--jobs"),
    ],
)
def test_bad_options(words, message, cli):
    assert message in cli(*words, status=2).errors


def test_inputs_are_never_overwritten(cli, tmp_path):
    for name in ("own", "other"):
        shutil.copytree(ifmarket.bundled_scenarios()["paper-2"], tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    for out in ("own", "own/.", "other"):
        cli("equilibrium", "own", out=out, status=2)
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_a_failure_while_writing_leaves_earlier_results_whole(cli, monkeypatch):
    ran = cli("clear", "paper-2")
    before = {path: path.read_bytes() for path in ran.folder.iterdir()}

    def full(path, content):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    assert "No space left" in cli("clear", "paper-3", status=2).errors
    assert {path: path.read_bytes() for path in ran.folder.iterdir()} == before


@pytest.mark.slow
def test_names_stay_text_in_spreadsheets_and_come_back_unchanged(folder, cli, tmp_path):
    path = folder(suppliers="supplier,beta,theta1\n=1+1,0.1,5\n[/b]@x,0.1,6\n-2,0.1,6\n")
    ran = cli("simulate", path, "--periods", "20")
    assert (ran.folder / "dispatch.csv").read_text().startswith("period,'=1+1,[/b]@x,'-2")
    assert list(ifmarket.load_scenario(ran.folder).suppliers.index) == ["=1+1", "[/b]@x", "-2"]
    estimated = cli("estimate", "out", out="costs")
    assert "[/b]@x" in estimated.printed
    assert "\n'=1+1," in (estimated.folder / "costs.csv").read_text()


def test_help_imports_nothing_heavy():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ifmarket", "--help"], capture_output=True, text=True, cwd=ROOT
    )
    assert "equilibrium" in imports.stdout
    assert not [name for name in ("pyomo", "matplotlib", "pandas") if name in imports.stderr]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT to a process group")
def test_ctrl_c_writes_the_best_so_far(tmp_path):
    ifmarket.simulate(ifmarket.load_scenario("paper-3"), noise=0.01).save(tmp_path / "noisy")
    search = "--method", "random-search", "--max-iter", "12000", "--jobs", "2"
    words = "estimate", tmp_path / "noisy", *search, "--out", tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-m", "ifmarket", *words],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline().startswith("Random search")
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in errors) == (0, False)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["interrupted"]
    assert_allclose(pd.read_csv(tmp_path / "out" / "costs.csv")["theta2"], [0.7, 0.8, 0.9], rtol=0.03)


def test_simulate_is_seeded_and_made_the_bundled_histories():
    bundled = ifmarket.load_scenario("paper-5")
    assert_allclose(ifmarket.simulate(bundled).dispatch, bundled.dispatch, atol=1e-8)
    noisy = ifmarket.simulate(bundled, noise=0.02)
    assert 0.019 < (noisy.bids / bundled.bids - 1).abs().max(axis=None) <= 0.02
    assert not ifmarket.simulate(bundled, seed=1).market.equals(bundled.market)


@pytest.mark.slow
def test_simulate_draws_more_periods_than_a_scenario_has():
    history = ifmarket.simulate(ifmarket.load_scenario("two-zone"), periods=300)
    assert_allclose(history.dispatch.sum(axis=1), history.loads.sum(axis=1)[:300])
    assert list(history.forecast.index) == [301, 302, 303]
