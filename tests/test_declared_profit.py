"""An edit to `production_cost` reaches every answer, and a comment reaches none."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.models import best_response, inverse, nash, offer_curve, profit
from ifmarket.models.estimators import lost_profit
from tests.conftest import ROOT
from tests.markets import outcomes_only
from tests.public_data import before_last_day
from tests.step_markets import step_market

pytestmark = pytest.mark.slow
ENGINES = pytest.mark.parametrize("solver", [None, "highs"])


@pytest.fixture
def add_to_cost(monkeypatch):
    def add(term):
        declared = profit.production_cost
        monkeypatch.setattr(profit, "production_cost", lambda m, i, output: declared(m, i, output) + term(m, i, output))

    return add


@pytest.fixture
def edit(monkeypatch):
    """Changes each model that a function builds."""

    def change(module, name, function):
        build = getattr(module, name)

        def edited(*arguments):
            function(model := build(*arguments))
            return model

        monkeypatch.setattr(module, name, edited)

    return change


@pytest.fixture(scope="module")
def paper():
    return ifmarket.load_scenario("paper-3")


@pytest.fixture(scope="module")
def history(paper):
    return outcomes_only(ifmarket.simulate(paper, periods=24))


def by_hand(scenario, quadratic=0.0, tax=0.0):
    """R = c + beta P + 2 q P + tax + P / (the rivals' sum of 1 / beta) for each supplier. The P add up to demand."""
    units, periods = scenario.suppliers, scenario.forecast
    beta = units["beta"].to_numpy()
    cost = units["theta1"].to_numpy() + np.outer(periods["fuel_price"], units["theta2"]) + tax
    rise = beta + 2 * quadratic + 1 / ((1 / beta).sum() - 1 / beta)
    price = (periods["demand"].to_numpy() + (cost / rise).sum(axis=1))[:, None] / (1 / rise).sum()
    output = (price - cost) / rise
    return price - beta * output, (price - cost - (beta / 2 + quadratic) * output) * output


@ENGINES
def test_a_tax_raises_bids_and_leaves_profits(paper, add_to_cost, solver):
    before = ifmarket.equilibrium(paper)
    add_to_cost(lambda m, i, output: 2 * output)
    after = ifmarket.equilibrium(paper, solver=solver)
    assert_allclose(after.bids, before.bids + 2, atol=1e-5)
    assert_allclose(after.profits, before.profits, atol=1e-3)
    assert set(after.market["status"]) == {"equilibrium"}
    assert after.summary["engine"] == ("pyomo" if solver else "closed-form")
    assert "production_cost in models/profit.py is edited" in after.warnings[0]


@ENGINES
@pytest.mark.parametrize("method", ["auto", "inverse-lp", "robust", "minimax"])
def test_a_tax_lowers_the_estimated_intercept(paper, history, add_to_cost, solver, method):
    add_to_cost(lambda m, i, output: 2 * output)
    costs = ifmarket.estimate(history, method=method, solver=solver).costs
    assert_allclose(costs[["theta1", "theta2"]], paper.suppliers[["theta1", "theta2"]] - [2, 0], atol=1e-4)


def test_the_built_models_hold_the_tax(paper, history, add_to_cost):
    add_to_cost(lambda m, i, output: 2 * output)
    stacked, fitted = ifmarket.build_nash(paper), ifmarket.build_inverse(history)
    for model in (stacked, fitted):
        ifmarket.solve(model)
    assert_allclose([bid.value for bid in stacked.bid.values()], by_hand(paper, tax=2)[0][0], atol=1e-5)
    assert fitted.theta["S1", "theta1"].value == pytest.approx(paper.suppliers.at["S1", "theta1"] - 2, abs=1e-4)


@ENGINES
def test_a_constant_lowers_profits_and_leaves_bids(paper, add_to_cost, solver):
    add_to_cost(lambda m, i, output: 30)
    result, (bids, profits) = ifmarket.equilibrium(paper, solver=solver, method="iterate"), by_hand(paper)
    assert_allclose(result.bids, bids, atol=1e-2)
    assert_allclose(result.profits, profits - 30, atol=0.2)
    assert set(result.market["status"]) == {"equilibrium"}


def test_a_quadratic_term_is_followed_forwards_and_back(paper, add_to_cost):
    add_to_cost(lambda m, i, output: 0.03 * output**2)
    result, (bids, profits) = ifmarket.equilibrium(paper), by_hand(paper, quadratic=0.03)
    assert_allclose(result.bids, bids, atol=1e-5)
    assert_allclose(result.profits, profits, atol=1e-3)
    assert set(result.market["status"]) == {"equilibrium"} and result.summary["engine"] == "pyomo"
    past = paper.replace(market=paper.market[:12].drop(columns="price"), forecast=None, dispatch=None, bids=None)
    past = past.replace(
        bids=pd.DataFrame(
            by_hand(past.replace(forecast=past.market), 0.03)[0], past.market.index, list(past.suppliers.index)
        )
    )
    assert_allclose(ifmarket.respond(past._during(past.market.index[:2]), "S2").bids, past.bids[:2], atol=1e-3)
    costs = ifmarket.estimate(past, game="lines").costs
    assert_allclose(costs[["theta1", "theta2"]], paper.suppliers[["theta1", "theta2"]], atol=1e-6)


@ENGINES
def test_an_edit_is_in_the_units_own_money(paper, add_to_cost, solver):
    lossy = paper.replace(suppliers=paper.suppliers.assign(loss_factor=[0.8, 1.0, 0.9]))
    dearer = lossy.suppliers.assign(
        theta1=1.1 * lossy.suppliers["theta1"] + [2, 0, 0], theta2=1.1 * lossy.suppliers["theta2"]
    )
    expected = ifmarket.equilibrium(lossy.replace(suppliers=dearer))
    add_to_cost(lambda m, i, output: (0.1 * m.cost[i] + (2 if i == "S1" else 0)) * output)
    result = ifmarket.equilibrium(lossy, solver=solver)
    assert_allclose(result.bids, expected.bids, atol=1e-5)
    assert_allclose(result.profits, expected.profits, atol=1e-3)


def test_the_steps_equilibrium_is_each_owners_best_by_brute_force(add_to_cost):
    add_to_cost(lambda m, i, output: 5 + 2 * output + 0.02 * output**2)
    units = pd.DataFrame({"supplier": list("ABC"), "theta1": [10, 14, 19], "p_max": 200, "impact": [0.1, 0.05, 0]})
    result = ifmarket.equilibrium(
        ifmarket.Scenario(units, forecast=pd.DataFrame({"period": [1], "demand": [330]})), game="steps"
    )
    price, tried = result.market["price"].item(), np.linspace(0, 200, 20001)
    for unit in units.itertuples():
        sold = result.dispatch[unit.supplier].item()
        earned = (price - unit.impact * (tried - sold) - unit.theta1 - 2 - 0.02 * tried) * tried - 5
        assert sold == pytest.approx(tried[earned.argmax()], abs=0.02)
        assert result.profits[unit.supplier].item() == pytest.approx(earned.max(), abs=0.01)


def test_a_tax_under_steps_lowers_estimates_and_raises_offers_at_known_costs(add_to_cost, tmp_path):
    market = before_last_day(step_market(0, days=6, size=2).scenario).replace(settings={"offers": {"max_markup": 0}})
    known = market.replace(suppliers=market.suppliers.assign(theta1=pd.Series({"Full 0": 40.0, "Full 1": 45.0})))
    before, offered = ifmarket.estimate(market), ifmarket.run(known, supplier="Full").offers
    before.save(tmp_path)
    add_to_cost(lambda m, i, output: 2 * output)
    assert_allclose(ifmarket.estimate(market).costs["theta1"], before.costs["theta1"] - 2)
    assert_allclose(ifmarket.run(known, supplier="Full").offers["price"], offered["price"] + 2)
    with pytest.raises(ifmarket.InputError, match="the production_cost of"):
        ifmarket.run(market, estimate=tmp_path)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda m, i, output: m.cost[i] ** 2 * output, "not linear in model.cost"),
        (lambda m, i, output: 1e-5 * output**3, "not a quadratic"),
        (lambda m, i, output: -0.01 * output**2, "may fall with output"),
        (lambda m, i, output: -m.cost[i] * output, "does not rise with model.cost"),
        (lambda m, i, output: m.levy * output, "failed with AttributeError"),
    ],
)
def test_an_edit_that_cannot_be_followed_is_refused_with_the_reason(history, add_to_cost, term, reason):
    add_to_cost(term)
    with pytest.raises(ifmarket.InputError, match=f"production_cost cannot be followed for S1, because it.* {reason}"):
        ifmarket.estimate(history)


def test_a_comment_in_every_model_file_changes_nothing(tmp_path):
    program = """
import ifmarket
paper = ifmarket.load_scenario("paper-3", offers={"max_markup": 3})
steps = ifmarket.estimate(paper.replace(settings={"limits": True}), game="steps")
for result in (ifmarket.run(paper, supplier="S1"), steps):
    print(result.summary, result.warnings, result.files()["costs.csv"], result.tables().get("offers"))
"""
    shutil.copytree(ROOT / "ifmarket", tmp_path / "ifmarket")
    for path in (tmp_path / "ifmarket" / "models").rglob("*.py"):
        path.write_text(path.read_text("utf-8") + "# a comment\n", "utf-8")
    plain, commented = (
        subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True, check=True, text=True).stdout
        for folder in (ROOT, tmp_path)
    )
    assert commented == plain and "'engine': 'pyomo'" not in plain


BEST_RESPONSE_EDITS = {
    "a tax in the objective": lambda m: m.profit.set_value(m.profit.expr - 2 * sum(m.dispatch[i] for i in m.own)),
    "a tax on one supplier": lambda m: "S2" in m.own and m.profit.set_value(m.profit.expr - 2 * m.dispatch["S2"]),
}


@pytest.mark.parametrize("change", BEST_RESPONSE_EDITS.values(), ids=BEST_RESPONSE_EDITS)
def test_an_edit_to_the_best_response_alone_is_not_answered_by_a_fast_path(paper, edit, change):
    one = paper._during(paper.market.index[:1])
    dearer = one.replace(suppliers=one.suppliers.assign(theta1=one.suppliers["theta1"] + [0, 2, 0]))
    expected = ifmarket.respond(dearer, "S2").bids
    edit(best_response, "best_response_model", change)
    result = ifmarket.respond(one, "S2")
    assert_allclose(result.bids, expected, atol=1e-3)
    assert (result.summary["engine"], result.summary["solver"]) == ("pyomo", "highs")
    assert any("models/best_response.py is not the model" in warning for warning in result.warnings)


def test_regret_is_measured_in_the_edited_model(paper, edit):
    edit(best_response, "best_response_model", lambda m: m.profit.set_value(m.profit.expr + 30))
    result = ifmarket.equilibrium(paper.replace(forecast=paper.forecast[:1]))
    assert set(result.market["status"]) == {"equilibrium"}
    assert_allclose(result.bids, by_hand(paper)[0][:1], atol=1e-5)


def test_a_rule_that_binds_on_no_trial_is_still_found(paper, edit):
    edit(nash, "nash_model", lambda m: m.add_component("slack_rule", pyo.Constraint(expr=m.price >= -1e6)))
    assert ifmarket.equilibrium(paper).summary["engine"] == "pyomo"


def test_an_edit_to_the_inverse_lp_is_used_or_named(history, edit):
    edit(inverse, "inverse_model", lambda m: m.theta[:, "theta2"].fix(0.5))
    default = ifmarket.estimate(history, game="lines")
    assert 'The edit to models/inverse.py does not reach the method "auto"' in default.warnings[0]
    assert_allclose(ifmarket.estimate(history, method="inverse-lp").costs["theta2"], 0.5)


def test_edits_to_the_steps_models_take_the_place_of_their_fast_paths(edit):
    market = before_last_day(step_market(0, days=4, size=2).scenario, 1).replace(settings={"offers": {"max_markup": 1}})
    edit(lost_profit, "lost_profit_model", lambda m: [level.setlb(min(70, level.ub)) for level in m.level.values()])
    edit(offer_curve, "offer_curve_model", lambda m: m.objective.set_value(2 * m.objective.expr))
    result = ifmarket.run(market, supplier="Full", game="steps")
    assert result.estimate.costs["cost"].min() >= 70 - 1e-6
    for file in ("lost_profit.py", "offer_curve.py"):
        assert any(f"{file} is not the model" in warning for warning in result.warnings)


def test_the_summary_and_the_terminal_name_what_ran(cli):
    assert "Engine: closed-form fast paths, with no solver." in cli("equilibrium", "paper-3").printed
    ran = cli("clear", "paper-2", "--solver", "highs", "--jobs", 2)
    assert "Engine: Pyomo models on highs" in ran.printed
    assert {"engine": "pyomo", "solver": "highs"} in ran.summary["engines"]
    assert cli("clear", "three-bus").summary["engines"] == [{"engine": "closed-form", "solver": "highs"}]


def test_a_backtest_uses_the_named_solver():
    market = step_market(0, days=3, size=1).scenario
    plain, named = (ifmarket.backtest(market, game="steps", solver=solver) for solver in (None, "highs"))
    assert (plain.summary["engine"], named.summary["engine"]) == ("closed-form", "pyomo")
    assert_allclose(named.market["price_day_ahead"], plain.market["price_day_ahead"], rtol=1e-4)
