"""The price at gate closure on every shared history, and offers from Japan's curves."""

import os
import subprocess
import sys
import tempfile
import time

import ifmarket
from benchmarks.cases import DATA
from tests.public_data import load

HISTORIES = ["spain", "new-york-city", "japan", "south-australia", "rts-plexos", "assume-naive", "assume-flexable"]
ROWS = ["ifmarket-gate-closure", "regression", "yesterday"]


def prices():
    yield "history", "days", *ROWS, "within P10 to P90"
    for name in HISTORIES if DATA.exists() else ():
        result = ifmarket.backtest(load(DATA, name))
        yield (
            name,
            len(result.choices),
            *(f"{error:,.2f}" for error in result.scores["price_mae"][ROWS]),
            f"{result.held:.0%}",
        )


def curves():
    """The whole command, from files to offers."""
    yield "seconds", "peak MiB", "share of the possible gain", "95% interval"
    if not DATA.exists():
        return
    with tempfile.TemporaryDirectory() as folder:
        words = [
            sys.executable,
            "-m",
            "ifmarket",
            "run",
            DATA / "japan",
            "--supplier",
            "Desk",
            "--out",
            f"{folder}/out",
        ]
        start, process = (
            time.perf_counter(),
            subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        assert status == 0
    won = ifmarket.backtest(load(DATA, "japan"), supplier="Desk").summary["share_won"]
    yield seconds, usage.ru_maxrss // 1024, f"{won['share']:.0%}", f"{won['low']:.0%} to {won['high']:.0%}"


MEASURES = curves, prices
