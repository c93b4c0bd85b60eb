"""Work inside one process, without start-up. Rows: work, processor seconds."""

import numpy as np
from numpy.testing import assert_allclose

import ifmarket
from benchmarks import peers
from benchmarks.cases import CASE_118, case_118, hundred_suppliers, processor_time


def best_of(count, work, *arguments):
    return min((processor_time(work, *arguments) for _ in range(count)), key=lambda timing: timing[0])


def search():
    history = ifmarket.simulate(ifmarket.load_scenario("paper-10"), noise=0.01)
    seconds, _ = processor_time(lambda: ifmarket.estimate(history, method="random-search", max_iter=10_000))
    yield "random search, 10 suppliers, 10,000 iterations", seconds


def clearing():
    yield "clearing, 100 suppliers by 8,760 hours", best_of(3, ifmarket.clear, hundred_suppliers(8760))[0]
    if not CASE_118.exists():
        return
    scenario = case_118(168)
    ours, result = best_of(3, ifmarket.clear, scenario)
    theirs, prices = best_of(2, peers.pypsa_prices, scenario, slice(None))
    assert_allclose(prices, result.prices, atol=1e-2)
    yield "clearing, 118 buses by 168 hours", ours
    yield "the same by PyPSA with HiGHS", theirs


def equilibrium():
    year = ifmarket.load_scenario("regional").replace(forecast=None, dispatch=None)
    seconds, result = best_of(2, ifmarket.equilibrium, year)
    found = np.mean(result.market["status"] == "equilibrium")
    yield f"equilibrium, regional, 8,760 hours ({found:.1%} in equilibrium)", seconds


MEASURES = search, clearing, equilibrium
