"""Whole commands on large inputs, with start-up. Rows: work, seconds, peak MB."""

import tempfile
from pathlib import Path

import ifmarket
from benchmarks.cases import CASE_118, case_118, command, hundred_suppliers, processor_time


def large_markets():
    with tempfile.TemporaryDirectory() as scratch:
        year = ifmarket.simulate(hundred_suppliers(8760), noise=0.01).replace(bids=None)
        year.save(Path(scratch, "year"))
        yield "estimate, 100 suppliers by 8,760 hours", *command("estimate", Path(scratch, "year"))
        yield "run, the same", *command("run", Path(scratch, "year"), "--out", Path(scratch, "out"))
        yield "run regional", *command("run", "regional", "--supplier", "Estuary", "--out", Path(scratch, "out"))


def network():
    if not CASE_118.exists():
        return
    with tempfile.TemporaryDirectory() as scratch:
        seconds, history = processor_time(ifmarket.simulate, case_118(100, slope=0.01))
        yield "simulate under lines, 118 buses by 100 periods, without start-up", seconds
        history.replace(bids=None).save(Path(scratch, "history"))
        yield "estimate, 118 buses by 100 periods", *command("estimate", Path(scratch, "history"))
        largest = history.suppliers["p_max"].nlargest(3).index
        owned = history.suppliers.assign(owner=["Big" if name in largest else name for name in history.suppliers.index])
        history.replace(
            suppliers=owned, market=history.market[:1], bids=history.bids[:1], dispatch=None, prices=None
        ).save(Path(scratch, "hour"))
        yield (
            "respond, 118 buses, owner of the 3 largest units, HiGHS",
            *command("respond", Path(scratch, "hour"), "--supplier", "Big", "--solver", "highs"),
        )


MEASURES = large_markets, network
