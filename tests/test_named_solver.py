"""The solver that is named does the work, with the options that are named, and its failures are told apart."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ifmarket
from ifmarket import Solver
from ifmarket.games.lines.equilibrium import nash
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.market.horizon import Horizon
from tests.test_models import market
from tests.test_solvers import QUADRATIC, history, licensed


@pytest.mark.slow
def test_a_restart_keeps_the_named_solver(monkeypatch):
    stage, named, used = known_stage(Horizon.history(market(100, [10, 10], p_max=[60, 60]))), Solver("highs"), []
    respond = nash.best_response

    def recorded(market, owner, costs, bids, solver=None):
        used.append(solver)
        return respond(market, owner, costs, bids, solver)

    monkeypatch.setattr(nash, "best_response", recorded)
    never_met = np.full(1, -1.0)
    monkeypatch.setattr(nash, "allowed_regret", lambda profits: never_met[: len(profits)])
    found = nash.Candidates(stage.market, stage.costs, named, stage.costs.copy(), np.full((1, 2), np.inf), never_met)
    nash._restart(found, stage.costs)
    assert len(used) > 2
    assert all(solver is named for solver in used)


@pytest.mark.parametrize(
    "options", [{"nonsense": 3}, {"ma": 3}, {"ratioGap": "abc"}, {"presolve": "maybe"}, {"maxNodes": -5}]
)
def test_a_bad_cbc_option_is_refused(options):
    with licensed(), pytest.raises(ifmarket.InputError, match=f'CBC has no option "{next(iter(options))}"'):
        ifmarket.solve(ifmarket.build_inverse(history()), Solver("cbc", options=options))


def test_good_cbc_options_pass():
    model = ifmarket.build_inverse(history())
    with licensed():
        solved = ifmarket.solve(model, Solver("cbc", options={"presolve": "off", "maxN": 5, "primalT": 1e-8}))
    assert solved.objective == pytest.approx(ifmarket.solve(model).objective, rel=1e-5)


@pytest.mark.slow
def test_the_inverse_lp_solves_on_appsi_and_still_answers_to_slack():
    model = ifmarket.build_inverse(history())
    expected = ifmarket.solve(model.clone()).objective
    pyo.SolverFactory("appsi_highs").solve(model)
    assert model.worst.value == pytest.approx(expected)
    assert ifmarket.solve(model, "appsi_highs").objective == pytest.approx(expected)
    assert model.component("slack") is None
    assert model.slack.extract_values() == model.cap_dual.extract_values()
    copy = model.clone()
    assert len(copy.slack) == len(copy.observed)
    assert all(copy.slack[index] is copy.cap_dual[index] for index in copy.slack)


@pytest.mark.slow
@QUADRATIC
def test_an_unbounded_qp_is_not_an_infeasible_one(solver):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    model.link = pyo.Constraint(expr=model.x + model.y >= 0)
    model.least = pyo.Objective(expr=model.y**2 - model.x)
    with licensed(), pytest.raises(ifmarket.UnboundedError):
        ifmarket.solve(model, solver)
    model.never = pyo.Constraint(expr=model.y >= 2)
    with pytest.raises(ifmarket.InfeasibleError):
        ifmarket.solve(model, solver)


def test_highs_polishes_a_best_response_to_its_exact_bid():
    """Residual demand is 10 (30 - R). Tangents alone would only come close."""
    model = ifmarket.build_best_response(market(100, [10, 20], bids=[0, 20]), "A")
    ifmarket.solve(model, "highs")
    assert model.bid["A"].value == pytest.approx(50 / 3, abs=1e-7)
