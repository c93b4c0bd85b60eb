import gc
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

from ifmarket.cli.app import main
from ifmarket.solvers import highs

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
os.environ.pop("COLUMNS", None)  # pytest's workers inherit one, and messages would wrap to it
pd.options.mode.string_storage = "python"  # as without the parquet extra


def pytest_collection_finish():
    """Each full garbage collection would otherwise walk through everything that has been imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """HiGHS keeps the threads of its first run. Each test worker has one core, so a second would only spin."""
    highs.prepare({"threads": 1})
    highs.silent(threads=1).run()


@pytest.fixture(scope="session")
def data():
    """The public data, which is not part of the project."""
    folder = Path(os.environ.get("IFMARKET_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no public data in {folder}; set IFMARKET_DATA")
    return folder.resolve()


@pytest.fixture
def arrow_strings():
    """Where pyarrow is installed, pandas holds text in it, and matches patterns by its rules."""
    with pd.option_context("mode.string_storage", "auto"):
        yield


@dataclass
class Ran:
    status: int
    printed: str
    errors: str
    folder: Path

    def table(self, name):
        return pd.read_csv(self.folder / f"{name}.csv", index_col=0)

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text(encoding="utf-8"))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a temporary folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*words, out="out", status=0):
        monkeypatch.setattr(sys, "argv", ["ifmarket", *map(str, words), *(["--out", str(out)] if out else [])])
        with pytest.raises(SystemExit) as stop:
            main()
        ran = Ran(stop.value.code or 0, *capsys.readouterr(), tmp_path / (out or ""))
        assert ran.status == status, ran.errors
        return ran

    return run


@pytest.fixture
def folder(tmp_path):
    """Writes a scenario folder from file contents."""

    def write(name="market", **files):
        (tmp_path / name).mkdir(exist_ok=True)
        for table, content in files.items():
            path = tmp_path / name / ("scenario.toml" if table == "scenario" else f"{table}.csv")
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
