"""Ratios, with both sides measured in the same run. Rows: work, beside, our seconds, their seconds, ratio."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ifmarket
from benchmarks import peers
from benchmarks.cases import CASE_118, case_118, hundred_suppliers, timed
from ifmarket.estimation.choice import DEFAULTS
from ifmarket.estimation.lines.findings import posed
from ifmarket.estimation.lines.inverse_lp import Medians
from ifmarket.estimation.lines.search import training_set
from ifmarket.parallel import workers

ITERATIONS, SAMPLED = 10_000, 300


def row(work, beside, ours, theirs):
    return work, beside, ours, theirs, theirs / ours


def search():
    history = ifmarket.simulate(ifmarket.load_scenario("paper-10"), noise=0.01)

    def with_jobs(jobs):
        with workers(jobs) as executor:
            return ifmarket.estimate(history, method="random-search", max_iter=ITERATIONS, executor=executor)

    (one, found), (two, _) = timed(lambda: with_jobs(1)), timed(lambda: with_jobs(2))
    problem = posed(history, DEFAULTS | {"method": "random-search"}).problem
    splits = [training_set(problem.is_usable, 100, 0, k) for k in range(SAMPLED)]
    cold, optima = timed(
        lambda: [peers.cold_inverse_lp(problem, split, Medians(problem).of(split)) for split in splits]
    )
    assert_allclose(optima, found.search["objective"][:SAMPLED], rtol=1e-6)
    yield row(
        "search, 10 suppliers, 10,000 iterations",
        f"cold linprog, {SAMPLED} splits scaled",
        one,
        cold * ITERATIONS / SAMPLED,
    )
    yield row("the same with two jobs", "one job", two, one)


def estimation():
    with tempfile.TemporaryDirectory() as scratch:
        seconds = {}
        for hours in (876, 8760):
            folder = Path(scratch, str(hours))
            ifmarket.simulate(hundred_suppliers(hours), noise=0.01).replace(bids=None).save(folder)
            seconds[hours] = timed(lambda folder=folder: ifmarket.estimate(ifmarket.load_scenario(folder)), 3)[0]
        reading = timed(lambda: [pd.read_csv(path) for path in folder.glob("*.csv")], 3)[0]
    yield row("load and estimate, 100 suppliers by 876 hours", "8,760 hours", seconds[876], seconds[8760])
    yield row("read_csv of those 8,760 hours", "load and estimate", reading, seconds[8760])


def clearing():
    scenario = hundred_suppliers(8760)
    ours, result = timed(lambda: ifmarket.clear(scenario), 3)
    peers.pypsa_prices(scenario, slice(1))  # its imports are not counted
    # One stacked QP of a year does not finish, so PyPSA gets the slice length at which it is quickest.
    rates = {}
    for hours in (4, 12, 24):
        seconds, prices = timed(lambda hours=hours: peers.pypsa_prices(scenario, slice(hours)))
        assert_allclose(prices[:, 0], result.market["price"][:hours], atol=1e-2)
        rates[hours] = seconds / hours
    hours = min(rates, key=rates.get)
    yield row("clearing, 100 suppliers by 8,760 hours", f"PyPSA, {hours} hours scaled", ours, 8760 * rates[hours])


def network():
    if not CASE_118.exists():
        return
    scenario = case_118(168)
    ours, result = timed(lambda: ifmarket.clear(scenario), 3)
    for name, peer in (
        ("PyPSA", lambda: peers.pypsa_prices(scenario, slice(None))),
        ("PYPOWER", lambda: peers.pypower_prices(CASE_118, scenario)),
    ):
        theirs, prices = timed(peer, 2)
        assert_allclose(prices, result.prices, atol=1e-2)
        yield row("clearing, 118 buses by 168 hours", name, ours, theirs)


def equilibrium():
    scenario = ifmarket.simulate(ifmarket.load_scenario("paper-10"), periods=100).replace(forecast=None)
    (ours, result), (theirs, bids) = (
        timed(lambda: ifmarket.equilibrium(scenario), 3),
        timed(lambda: peers.nashopt_bids(scenario), 2),
    )
    assert_allclose(bids, result.bids, atol=1e-3)
    yield row("the paper's 10-supplier equilibrium, 100 periods", "nashopt", ours, theirs)

    year = ifmarket.load_scenario("regional").replace(forecast=None, dispatch=None)
    tenth = year.replace(market=year.market[::10])
    (short, _), (long, result) = (timed(lambda part=part: ifmarket.equilibrium(part), 2) for part in (tenth, year))
    found = np.mean(result.market["status"] == "equilibrium")
    yield row("equilibrium, regional, 876 hours", f"8,760 hours ({found:.1%} in equilibrium)", short, long)


MEASURES = search, estimation, clearing, network, equilibrium
