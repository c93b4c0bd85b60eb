"""Markets and stopwatches for the benchmarks."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ifmarket

DATA = Path(os.environ.get("IFMARKET_DATA", Path(__file__).parents[2] / "shared" / "data"))
CASE_118 = DATA / "networks" / "pglib_opf_case118_ieee.m"


def timed(work, repeats=1):
    """The shortest time in seconds, and the answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return min(times), answer


def processor_time(work, *arguments):
    """Seconds that depend little on what else the machine is doing, and the answer."""
    start = time.process_time()
    answer = work(*arguments)
    return time.process_time() - start, answer


# The child reports its own peak, because one that is read from outside includes the parent's memory at the fork.
REPORT_PEAK = """
import atexit, pathlib, sys
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
"""


def in_new_process(code, *words):
    """Processor seconds and peak MB, with start-up. Linux only."""
    command, before = [sys.executable, "-c", REPORT_PEAK + code, *map(str, words)], os.times()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return seconds, int(done.stdout.split()[-1]) / 1024


def command(*words):
    return in_new_process("from ifmarket.cli.app import main; main()", *words)


def hundred_suppliers(hours):
    random = np.random.default_rng(0)
    columns = {"beta": (0.05, 0.2), "theta1": (3, 10), "theta2": (0.6, 1.0), "p_max": (100, 300)}
    suppliers = pd.DataFrame({name: random.uniform(*ends, 100) for name, ends in columns.items()})
    market = pd.DataFrame(
        {
            "demand": random.uniform(0.3, 0.7, hours) * suppliers["p_max"].sum(),
            "fuel_price": random.uniform(10, 30, hours),
        },
        pd.date_range("2025-01-01", periods=hours, freq="h", name="period"),
    )
    return ifmarket.Scenario(suppliers.assign(supplier=[f"U{i}" for i in range(100)]), market=market)


def case_118(hours, slope=0.0):
    """The IEEE 118-bus case at 70% to 100% of its load. With a slope, costs also follow a fuel price."""
    case, random = ifmarket.import_matpower(CASE_118), np.random.default_rng(0)
    periods = pd.RangeIndex(1, hours + 1, name="period")
    loads = pd.DataFrame(np.outer(random.uniform(0.7, 1, hours), case.loads.iloc[0]), periods, case.loads.columns)
    market, suppliers = pd.DataFrame({"demand": loads.sum(axis=1)}), case.suppliers
    if slope:
        market["fuel_price"] = random.uniform(8, 12, hours)
        suppliers = suppliers[suppliers["p_max"] > 0]
        suppliers = suppliers.assign(beta=slope, theta1=0.2 * suppliers["theta1"], theta2=0.08 * suppliers["theta1"])
    return case.replace(suppliers=suppliers, loads=loads, market=market)
