"""The package as it is installed, its layers, and the folders that earlier releases saved."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.conftest import ROOT

LAYERS = [
    "errors",
    "caveats",
    "thresholds",
    "regression",
    "cluster",
    "parallel",
    "inputs",
    "importers",
    "models",
    "solvers",
    "compiler",
    "market",
    "screening",
    "history",
    "games",
    "forecast",
    "offering",
    "commands",
    "reports",
    "paper",
    "market_watch",
    "back_test",
    "main_job",
    "what_if",
    "cli",
]


def test_imports_point_one_way():
    upward = []
    for rank, layer in enumerate(LAYERS):
        home = ROOT / layer if layer == "models" else ROOT / "ifmarket" / layer
        for path in home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")]:
            modules = [
                node.module or ""
                for node in ast.walk(ast.parse(path.read_text("utf-8")))
                if isinstance(node, ast.ImportFrom)
            ]
            upward += [
                (path.name, name)
                for name in modules
                if name.startswith("ifmarket.") and LAYERS.index(name.split(".")[1]) > rank
            ]
    assert upward == []


def test_a_wheel_from_a_checkout_without_links_works_beside_a_users_own_modules(tmp_path):
    source, work = tmp_path / "source", tmp_path / "work"
    for name in ("ifmarket", "models", "scenarios"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("models", "scenarios", "__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-compile",
            "--target",
            tmp_path / "site",
            source,
        ],
        check=True,
    )
    shutil.rmtree(source)
    work.mkdir()
    for name in ("models.py", "scenarios.py"):
        (work / name).write_text("raise SystemExit('the wrong module')")

    def python(*words):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.run(
            [sys.executable, *words], cwd=work, env=environment, check=True, capture_output=True, text=True
        ).stdout

    where = "from importlib.util import find_spec; print(find_spec('ifmarket.models.nash').origin)"
    assert python("-c", where).startswith(str(tmp_path / "site"))
    python(tmp_path / "site" / "bin" / "ifmarket", "run", "paper-2", "--out", "out")
    assert "<h2>Trust: " in (work / "out" / "report.html").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_demo_runs_the_readmes_command():
    recipe = subprocess.run(
        ["make", "-n", "--no-print-directory", "demo"], cwd=ROOT, check=True, capture_output=True, text=True
    ).stdout
    assert recipe.splitlines()[-1].removeprefix(".venv-demo/bin/") in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("version", sorted((ROOT / "tests" / "formats").iterdir()), ids=lambda path: path.name)
def test_saved_folders_open_whole(version):
    scenario, results = ifmarket.load_scenario(version / "scenario"), version / "results"
    assert set(scenario.tables) == {path.stem for path in (version / "scenario").glob("*.csv")}
    assert not scenario.warnings
    assert json.loads((results / "summary.json").read_text())["format_version"] == int(version.name)
    played = ifmarket.equilibrium(scenario, costs=results / "costs.csv")
    assert_allclose(played.bids, pd.read_csv(results / "bids.csv", index_col=0), atol=1e-5)
    assert not [warning for warning in played.warnings if "not used" in warning]
