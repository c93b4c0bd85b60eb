"""`reproduce` on the four Pyomo models, held to its fast paths."""

from collections import Counter
from dataclasses import replace

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.paper import cache, reproduction
from ifmarket.paper.cache import path_of
from ifmarket.paper.design import Design
from ifmarket.paper.trials import Trial, run_trial
from ifmarket.solvers.backend import Backend

FOUR = ["clearing", "best response", "Nash equilibrium", "inverse LP"]
TINY = {"sizes": [2], "seeds": 1, "periods": 10, "iterations": 3}


@pytest.fixture
def solves(monkeypatch):
    """Calls to a solver, by its name and the model's."""
    counts, run = Counter(), Backend.run

    def counted(self, model, *arguments, **options):
        counts[self.solver.label, model.name.strip("'")] += 1
        return run(self, model, *arguments, **options)

    monkeypatch.setattr(Backend, "run", counted)
    return counts


@pytest.mark.slow
def test_the_four_models_give_the_fast_paths_tables(cli, solves, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduction, "FRESH_PERIODS", 400)
    # The fast path fills the cache first, so a run that took its trials would solve too little.
    fast = ifmarket.reproduce(**TINY, cache=tmp_path / "out" / ".finished")
    assert fast.summary["models"] == []
    assert "Pyomo" not in fast.report()
    assert sum(solves["highs", name] for name in FOUR) < 10  # the trials that check the fast paths
    solves.clear()

    ran = cli("reproduce", "--solver", "highs", "--size", 2, "--seeds", 1, "--periods", 10, "--iterations", 3)
    trials, history, test, instances, fresh = 2, 10, 5, 3, 20
    assert solves["highs", "clearing"] == trials * (history + 3 * instances) + history + fresh
    assert solves["highs", "best response"] >= trials * 2 * (test + instances)
    assert solves["highs", "Nash equilibrium"] >= trials * (history + 2 * (test + instances)) + history + fresh
    assert solves["highs", "inverse LP"] == (1 + 3) + trials + 1  # the searches, then whole histories
    for name, table in fast.tables().items():
        pd.testing.assert_frame_equal(ran.table(name), table, check_dtype=False, rtol=1e-5, atol=1e-5, obj=name)
    assert (ran.summary["engine"], ran.summary["solver"], ran.summary["models"]) == ("pyomo", "highs", FOUR)
    assert "built in Pyomo and solved on highs" in (ran.folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_another_solver_does_every_solve_of_the_trial_behind_figures_9_and_10(solves):
    pytest.importorskip("pyscipopt")
    trial = Trial(5, 0.01, 10, 0, 2, Design((5,), 10))
    solved = run_trial(replace(trial, solver=ifmarket.Solver("scip")))
    assert {solver for solver, _ in solves} == {"scip"}
    assert all(solves["scip", name] for name in FOUR)
    assert "each_profit" in solved
    for name, values in run_trial(trial).items():
        assert_allclose(solved[name], values, rtol=1e-3, atol=1e-3, err_msg=name)


def test_each_way_to_run_a_trial_has_its_own_file(tmp_path):
    trial = Trial(5, 0.01, 20, 0, 600)
    solvers = [None, ifmarket.Solver("highs"), ifmarket.Solver("scip"), ifmarket.Solver("highs", gap=0.1)]
    ways = [replace(trial, solver=one, design=Design(periods=periods)) for one in solvers for periods in (200, 40)]
    assert len({path_of(tmp_path, way) for way in ways}) == len(ways)
    assert path_of(tmp_path, trial).name == f"{ifmarket.__version__}-5-0.01-20-0-600.npz"


def test_an_edited_model_is_solved_again(tmp_path, monkeypatch):
    trial, text = Trial(5, 0.01, 200, 0, 600, solver=ifmarket.Solver("highs")), cache._text_of_models()
    assert "def nash_model" in text
    before = path_of(tmp_path, trial)
    monkeypatch.setattr(cache, "_text_of_models", lambda: text + "tax = 2")
    assert path_of(tmp_path, trial) != before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": [7]}, "sizes must list"),
        ({"sizes": 5}, "sizes must list"),
        ({"periods": 3}, "at least 10"),
        ({"seeds": 0}, "seeds"),
        ({"iterations": 1.5}, "iterations"),
        ({"solver": {"estimate": "highs"}}, "one solver"),
        ({"solver": "hihgs"}, 'Did you mean "highs"'),
    ],
)
def test_bad_options_are_refused_before_any_trial(options, message, monkeypatch):
    monkeypatch.setattr(reproduction, "run_trial", None)
    with pytest.raises(ifmarket.IfmarketError, match=message):
        ifmarket.reproduce(**options)
