import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import ifmarket
from ifmarket.parallel import each, workers


def history():
    return ifmarket.simulate(ifmarket.load_scenario("paper-3"), periods=96, noise=0.01)


def results(executor):
    search = ifmarket.estimate(history(), method="random-search", max_iter=300, executor=executor)
    played = ifmarket.equilibrium(history(), solver="highs", executor=executor)
    cleared = ifmarket.clear(ifmarket.load_scenario("two-zone"), executor=executor)
    return (
        search.search,
        search.costs,
        played.bids,
        cleared.prices,
        ifmarket.backtest(history(), executor=executor).market,
    )


@pytest.mark.parametrize("pool", [lambda: workers(2), lambda: ThreadPoolExecutor(2)], ids=["processes", "threads"])
def test_the_answer_does_not_depend_on_the_workers(pool):
    with pool() as executor:
        for spread, alone in zip(results(executor), results(None), strict=True):
            pd.testing.assert_frame_equal(spread, alone, rtol=1e-12)


def test_a_dask_cluster(cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    history().save(tmp_path / "noisy")
    words = "estimate", "noisy", "--method", "random-search", "--max-iter", "300"
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, processes=True
    ) as cluster:
        spread = cli(*words, "--scheduler", cluster.scheduler_address, out="spread")
    pd.testing.assert_frame_equal(spread.table("search"), cli(*words).table("search"), check_exact=True)


def square_or_die(number):
    if number == 5 and multiprocessing.parent_process():
        os.kill(os.getpid(), signal.SIGTERM)
    return number**2, os.getpid()


def test_a_killed_worker_loses_no_work():
    with workers(2) as executor, pytest.warns(RuntimeWarning, match="A worker died"):
        squares, processes = zip(*each(square_or_die, range(10), executor), strict=True)
    assert squares == tuple(number**2 for number in range(10))
    assert set(processes[:5]) - {os.getpid()}
