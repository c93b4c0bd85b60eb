"""Reading a scenario. Rows: input, rows of dispatch, CPU seconds, MB above start-up."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

UNITS = [f"U{i}" for i in range(100)]
# In a new process, so that the peak is the reader's own. Linux only.
LOAD = """
import pathlib, sys, time
from ifmarket import load_scenario
def peak(): return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
def seconds():
    start = time.process_time()
    load_scenario(sys.argv[1])
    return time.process_time() - start
before, first = peak(), seconds()
memory = peak() - before
print(min(first, seconds(), seconds()), memory)
"""


def history(hours):
    random = np.random.default_rng(0)
    periods = pd.date_range("2015-01-01", periods=hours, freq="h", name="period")
    market = pd.DataFrame(random.uniform(20, 90, (hours, 2)).round(2), periods, ["price", "fuel_price"])
    return market, pd.DataFrame(random.uniform(0, 300, (hours, len(UNITS))).round(1), periods, UNITS)


def wide(folder, market, dispatch):
    market.to_csv(folder / "market.csv")
    dispatch.to_csv(folder / "dispatch.csv")
    return len(dispatch)


def long(folder, market, dispatch):
    return wide(folder, market, dispatch.iloc[:, :10].rename_axis(columns="supplier").stack().rename("mw"))


def monthly(folder, market, dispatch):
    """A file for each month, with a date beside an hour ending, and MWh in the headers."""
    for name, table in {"market": market, "dispatch": dispatch.add_suffix(" (MWh)")}.items():
        times = [table.index.strftime("%m/%d/%Y").rename("Date"), (table.index.hour + 1).rename("Hour Ending")]
        for month, part in table.set_index(times).groupby(table.index.strftime("%Y-%m")):
            part.to_csv(folder / f"{name}_{month}.csv")
    return len(dispatch)


def write(folder, form, hours):
    pd.DataFrame({"supplier": UNITS, "p_max": 300}).to_csv(folder / "suppliers.csv", index=False)
    return form(folder, *history(hours))


def growth():
    for form in (wide, long, monthly):
        for hours in (8760, 87_600):
            with tempfile.TemporaryDirectory() as scratch:
                rows = write(Path(scratch), form, hours)
                done = subprocess.run([sys.executable, "-c", LOAD, scratch], capture_output=True, text=True, check=True)
                yield form.__name__, rows, *map(float, done.stdout.split())


MEASURES = (growth,)
