"""Histories that others made, and generated step markets. Each measure starts with a row of headings."""

import tempfile
from pathlib import Path

import numpy as np

import ifmarket
from benchmarks.cases import DATA, command, processor_time
from tests.public_data import WITH_TRUTH, cost_scores, load
from tests.step_markets import step_market

BACKTESTED = ["assume-naive", "assume-flexable", "south-australia", "rts-plexos"]
SEEDS = range(100, 120)


def costs():
    yield "history", "given a cost", "within 5%", "median error", "intervals and bounds held", "median width", "markup"
    for name in WITH_TRUTH if DATA.exists() else ():
        found = cost_scores(DATA, name, ifmarket.estimate(load(DATA, name)))
        shares = (f"{share:.1%}" for share in (found.median_error, found.held, found.median_width, found.markup))
        yield name, found.costed, found.close, *shares
        if not np.isnan(found.gas_heat_rate_error):
            yield f"{name}, median error of gas units' heat rates", f"{found.gas_heat_rate_error:.1%}"


def generated():
    yield "step markets", "error in the share of impact used", "worst owner's cost error", "intervals held"
    for name, options in {"three steps a unit": {}, "one step a unit": {"steps": 1}}.items():
        scores = []
        for seed in SEEDS:
            market = step_market(seed, **options)
            scores.append(market.scores(ifmarket.estimate(market.scenario)))
        share, cost, held = np.mean(scores, axis=0)
        yield name, f"{share:.3f}", f"{cost:.1%}", f"{held:.0%}"


def backtests():
    timings = {name: processor_time(ifmarket.backtest, load(DATA, name)) for name in BACKTESTED if DATA.exists()}
    scores = {name: result.scores for name, (_, result) in timings.items()}
    yield "price; output", *scores
    yield "seconds", *(seconds for seconds, _ in timings.values())
    for model in next(iter(scores.values())).index if scores else ():
        yield model, *("; ".join(f"{error:.2f}" for error in table.loc[model]) for table in scores.values())


def times():
    yield "whole command", "seconds", "peak MB"
    with tempfile.TemporaryDirectory() as scratch:
        out = "--out", Path(scratch, "out")
        yield "run coastal", *command("run", "coastal", "--supplier", "Estuary", *out)
        for name in [*BACKTESTED, "rts-plexos-network"] if DATA.exists() else ():
            yield f"run {name}", *command("run", DATA / name, *out)
        step_market(0, days=365, size=25).scenario.save(folder := Path(scratch, "year"))
        yield "estimate under steps, 100 units by 8,760 hours", *command("estimate", folder)


MEASURES = costs, generated, backtests, times
