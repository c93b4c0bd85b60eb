"""`run` and `backtest` under steps beside the last release, on 300 units by 30 days. Needs the git history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd

from tests.public_data import before_last_day
from tests.step_markets import SHARES, step_market

RELEASE = "afc3ddc"
ROOT = Path(__file__).parents[1]
OWNERS, UNITS_EACH, DAYS = 30, 10, 30

# Both sides run this, so it keeps to the public interface.
TIMED = """
import json, sys, time
import ifmarket

command, folder, answers = sys.argv[1:]
work, scenario = getattr(ifmarket, command), ifmarket.load_scenario(folder)
processor, wall = time.process_time(), time.perf_counter()
result = work(scenario, supplier="Owner 0") if command == "run" else work(scenario)
print(json.dumps({"processor": time.process_time() - processor, "wall": time.perf_counter() - wall}))
(result.estimate.costs["marginal_cost"] if command == "run" else result.market["price_day_ahead"]).to_csv(answers)
"""
COMPARED = {"run": "marginal cost", "backtest": "day-ahead price"}


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def large_market():
    shares = list(SHARES.values())
    owners = {f"Owner {k}": shares[k % len(shares)] for k in range(OWNERS)}
    return step_market(0, days=DAYS, size=UNITS_EACH, shares=owners).scenario


def timed_in(tree, command, scratch):
    """Seconds by each clock, without start-up, and the answers of the package in this tree."""
    answers = scratch / "answers.csv"
    words = [sys.executable, "-c", TIMED, command, scratch / "market", answers]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run(words, cwd=tree, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout), pd.read_csv(answers, index_col=0).squeeze("columns")


def largest_difference(old, new):
    """Infinite if only one side has an answer somewhere."""
    return float((new - old).abs().max()) if old.isna().equals(new.isna()) else float("inf")


def side_by_side():
    yield "work", f"seconds at {RELEASE}", "seconds now", "times faster"
    differences = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        unpack_release(scratch / "release")
        large_market().save(scratch / "market")
        for command, compared in COMPARED.items():
            before, old = timed_in(scratch / "release", command, scratch)
            now, new = timed_in(ROOT, command, scratch)
            for clock in ("processor", "wall"):
                yield f"{command}, {clock} time", before[clock], now[clock], before[clock] / now[clock]
            differences.append((f"largest difference in {compared}", largest_difference(old, new)))
    yield from differences


def saved_fit():
    """Whole commands, with start-up."""
    yield "market", "seconds for run", "with --estimate", "share", "same offers"
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        before_last_day(large_market()).save(scratch / "large")
        for name, supplier in ((scratch / "large", "Owner 0"), ("coastal", "Estuary")):
            seconds = []
            for more in (["--out", "first"], ["--estimate", "first", "--out", "again"]):
                start = time.perf_counter()
                words = [sys.executable, "-m", "ifmarket", "run", name, "--supplier", supplier, *more]
                subprocess.run(words, cwd=scratch, capture_output=True, check=True)
                seconds.append(time.perf_counter() - start)
            first, again = ((scratch / out / "offers.csv").read_bytes() for out in ("first", "again"))
            yield Path(name).name, *seconds, seconds[1] / seconds[0], first == again


MEASURES = side_by_side, saved_fit
