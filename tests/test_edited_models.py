"""A copy of the package with an edited model file, used from a process of its own."""

import os
import pickle
import shutil
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.models import clearing
from tests.conftest import ROOT
from tests.markets import TRIANGLE, outcomes_only, theta_error
from tests.test_clearing import offered

PROGRAM = """
import pickle, sys
import ifmarket
scenario, commands = pickle.loads(sys.stdin.buffer.read())
results = {}
for solver in (None, "highs"):
    for command, options in commands.items():
        part = scenario._during(scenario.market.index[:2]) if command == "respond" else scenario
        result = getattr(ifmarket, command)(part, solver=solver, **options)
        results[command, solver] = result.tables() | {"warnings": result.warnings}
sys.stdout.buffer.write(pickle.dumps(results))
"""
COMMANDS = {"clear": {}, "respond": {"supplier": "S2"}, "equilibrium": {}, "estimate": {}}


@pytest.fixture
def with_edit(tmp_path):
    def run(file, before, after, scenario, commands=COMMANDS):
        shutil.copytree(ROOT / "ifmarket", tmp_path / "ifmarket", ignore=shutil.ignore_patterns("scenarios"))
        path = tmp_path / "ifmarket" / "models" / file
        text = path.read_text("utf-8")
        assert text.count(before) == 1
        path.write_text(text.replace(before, after), "utf-8")
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM],
            input=pickle.dumps((scenario, commands)),
            capture_output=True,
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
        )
        assert done.returncode == 0, done.stderr.decode()
        return pickle.loads(done.stdout)

    return run


def paper(**changes):
    scenario = ifmarket.load_scenario("paper-3", limits=True)
    return scenario.replace(suppliers=scenario.suppliers.assign(**changes), forecast=scenario.forecast[-1:])


@pytest.mark.slow
def test_a_cap_is_honoured_as_a_p_max_would_be(with_edit):
    capped = ifmarket.simulate(paper(p_max=[20, None, None]), periods=14)
    uncapped = capped.replace(suppliers=capped.suppliers.drop(columns="p_max"))
    cap = '    model.cap = pyo.Constraint(expr=model.dispatch["S1"] <= 20)\n    return model'
    for (command, _), tables in with_edit("clearing.py", "    return model", cap, uncapped).items():
        expected = getattr(ifmarket, command)(capped, **COMMANDS[command])
        if command == "estimate":
            assert_allclose(tables["costs"][["theta1", "theta2"]], expected.costs[["theta1", "theta2"]], atol=1e-5)
        else:
            assert tables["dispatch"]["S1"].max() == pytest.approx(20)
            periods = tables["market"].index
            assert_allclose(tables["dispatch"], expected.dispatch.loc[periods], atol=0.01)
            assert_allclose(tables["market"]["price"], expected.market["price"][periods], atol=0.01)


@pytest.mark.slow
def test_a_loss_in_the_balance_is_honoured(with_edit):
    """Losing 5% is the paper's market with demand over 0.95, in which suppliers get 95% of the price."""
    sent = ifmarket.simulate(paper(), periods=14)
    lossy = sent.replace(
        market=sent.market.assign(demand=0.95 * sent.market["demand"], price=sent.market["price"] / 0.95),
        forecast=sent.forecast.assign(demand=0.95 * sent.forecast["demand"]),
    )
    for (command, _), tables in with_edit("clearing.py", "return supply +", "return 0.95 * supply +", lossy).items():
        if command == "estimate":
            assert_allclose(tables["costs"][["theta1", "theta2"]], sent.suppliers[["theta1", "theta2"]], atol=1e-5)
        else:
            expected = getattr(ifmarket, command)(sent, **COMMANDS[command])
            periods = tables["market"].index
            assert_allclose(tables["dispatch"], expected.dispatch.loc[periods], atol=0.01)
            assert_allclose(0.95 * tables["market"]["price"], expected.market["price"][periods], atol=0.01)


@pytest.mark.slow
def test_an_edit_to_the_best_response_takes_the_place_of_its_fast_path(with_edit):
    edit = (
        "    model.modest = pyo.Constraint(model.own, rule=lambda m, i: m.bid[i] <= m.cost[i] + 0.5)\n    return model"
    )
    scenario = ifmarket.simulate(paper(), periods=1).replace(forecast=None)
    commands = {"respond": {"supplier": "S2"}, "equilibrium": {"method": "iterate"}}
    for tables in with_edit("best_response.py", "    return model", edit, scenario, commands).values():
        assert_allclose(tables["bids"]["S2"], 6 + 0.8 * scenario.market["fuel_price"] + 0.5, atol=1e-4)


@pytest.mark.slow
def test_an_edit_to_an_estimator_takes_the_place_of_its_fast_path(with_edit):
    edit = "    model.theta[:, 'theta2'].fix(1)\n    return model"
    results = with_edit(
        "estimators/coefficients.py", "    return model", edit, paper(), {"estimate": {"game": "lines"}}
    )
    for tables in results.values():
        assert_allclose(tables["costs"]["theta2"], 1)
        assert any("coefficients.py is not the model" in warning for warning in tables["warnings"])


@pytest.fixture
def edit(monkeypatch):
    """Changes each clearing model once it is built."""

    def change(function):
        build = clearing.clearing_model

        def edited(auction):
            function(model := build(auction))
            return model

        monkeypatch.setattr(clearing, "clearing_model", edited)

    return change


ENGINES = pytest.mark.parametrize("solver", [None, "highs"])


@pytest.mark.slow
@ENGINES
@pytest.mark.parametrize(
    ("change", "dispatch", "prices"),
    [
        (lambda m: m.network.kirchhoff.deactivate(), [150, 0], [10, 10, 10]),
        (lambda m: m.flow["a"].setub(0), [75, 75], [10, 30, 20]),
        (lambda m: m.dispatch["B"].fix(100), [50, 100], [10, 10, 10]),
        (lambda m: m.p_max["A"].set_value(40), [40, 110], [30, 30, 30]),
        (lambda m: m.line_limit["c"].set_value(90), [120, 30], [10, 30, 50]),
        (lambda m: m.demand.set_value(m.demand.value - 60), [90, 0], [10, 10, 10]),
        (lambda m: m.extra_cost.set_value(90 * m.flow["c"]), [0, 150], [0, 30, 60]),
    ],
)
def test_other_edits_on_the_hand_worked_triangle(edit, folder, solver, change, dispatch, prices):
    edit(change)
    result = ifmarket.clear(ifmarket.load_scenario(folder(**TRIANGLE)), solver=solver)
    assert_allclose(result.dispatch, [dispatch], atol=1e-6)
    assert_allclose(result.prices[["1", "2", "3"]], [prices], atol=1e-6)


@ENGINES
def test_a_balance_that_allows_an_excess(edit, solver):
    edit(lambda m: m.balance["system"].set_value(sum(m.dispatch.values()) >= m.demand))
    result = ifmarket.clear(offered([("A", -5, 50), ("B", 30, 90)], [20, 70]), solver=solver)
    assert_allclose(result.dispatch, [[50, 0], [50, 20]], atol=1e-7)
    assert_allclose(result.market["price"], [0, 30], atol=1e-7)


@ENGINES
def test_a_cap_cuts_step_offers(edit, solver):
    edit(lambda m: m.dispatch["A"].setub(60))
    result = ifmarket.clear(offered([("A", 10, 50), ("A", 20, 50), ("B", 40, 100)], [90]), solver=solver)
    assert_allclose(result.dispatch, [[60, 30]])
    assert result.market["price"].item() == pytest.approx(40)


@pytest.mark.slow
def test_a_loss_carries_through_run(edit):
    edit(lambda m: m.extra_supply["system"].set_value(-0.05 * sum(m.dispatch.values())))
    history = ifmarket.simulate(paper(), periods=72)
    result = ifmarket.run(outcomes_only(history))
    assert theta_error(result.estimate, history) < 1e-6
    assert_allclose(result.fit["modelled"], result.fit["price"])
    assert_allclose(*result.fit.dropna()[["price_day_ahead", "price"]].to_numpy().T)


@ENGINES
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.accepted["A", 0].setub(5), '"accepted" or "offered" is changed'),
        (lambda m: m.cost.set_value(2 * m.cost.expr), r"cost of accepted\[.* must be its own bid"),
        (lambda m: m.balance.deactivate(), 'no "balance" at system'),
        (lambda m: m.cost.set_sense(-1), "must minimise one objective"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused_by_name(edit, solver, change, message):
    edit(lambda m: len(m.steps) and change(m))
    with pytest.raises(ifmarket.InputError, match=message):
        ifmarket.clear(offered([("A", 10, 50), ("B", 40, 100)], [90]), solver=solver)
