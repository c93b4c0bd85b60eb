"""Models that leave the package, as copies or as files, give the package's answer or are refused."""

import re
from functools import cache

import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.solvers.convexity import is_convex
from tests.markets import TRIANGLE, limited, meshed, with_bids
from tests.step_markets import step_market
from tests.test_models import market, values
from tests.test_solvers import history, licensed

# A and B stop at 19, where C would come in. Without its regimes the Nash model gives another price.
KINK = market(100, [10, 10, 19], bids=[0, 14, 19])


def plain(name):
    solver = pyo.SolverFactory(name)
    if not solver.available(False):
        pytest.skip(f"{name} is not installed")
    return solver


def objective(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


@cache
def network():
    return with_bids(meshed(0, 3, 1, limit=0.7, units=1))


def day():
    scenario = limited(0, 3, 3)
    return ifmarket.build_day(
        scenario.replace(suppliers=scenario.suppliers.assign(beta=0.0, p_min=10.0, start_cost=50))
    )


BUILDERS = {
    "clearing": lambda: ifmarket.build_clearing(network()),
    "day": day,
    "response": lambda: ifmarket.build_best_response(network(), "U0"),
    "nash": lambda: ifmarket.build_nash(KINK),
    "inverse": lambda: ifmarket.build_inverse(history()),
    "least squares": lambda: ifmarket.build_inverse(history(), "least-squares"),
    "lost profit": lambda: ifmarket.build_lost_profit(
        step_market(3, days=8, size=1, shares={"Big": 1.0, "Small": 0.0}).scenario, "Big"
    ),
}
SOLVERS = {
    "clearing": ("highs", "gurobi_direct", "ipopt"),
    "day": ("highs", "cbc", "glpk"),
    "response": ("scip_direct", "gurobi_direct", "cplex_direct"),
    "nash": ("highs", "cbc", "scip_direct"),
    "inverse": ("appsi_highs", "glpk"),
    "least squares": ("highs", "gurobi_direct", "ipopt"),
    "lost profit": ("highs", "glpk"),
}


@cache
def answer(name):
    model = BUILDERS[name]()
    ifmarket.solve(model)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(("name", "solver"), [(name, solver) for name in SOLVERS for solver in SOLVERS[name]])
def test_an_exported_model_gives_the_packages_answer(name, solver):
    solver, expected, copy = plain(solver), answer(name), ifmarket.export_model(BUILDERS[name]())
    assert pyo.check_optimal_termination(solver.solve(copy))
    assert objective(copy) == pytest.approx(objective(expected), rel=1e-4, abs=1e-6)
    if name == "clearing":
        prices = ifmarket.clear(network()).prices.iloc[0]
        assert_allclose([copy.dual[row] for row in copy.balance.values()], prices, atol=1e-3)
    if name == "response":
        assert copy.bid["U0"].value == pytest.approx(ifmarket.respond(network(), "U0").bids["U0"].item(), abs=0.05)
    if name == "nash":
        assert copy.price.value == pytest.approx(19, abs=1e-3)


@pytest.mark.parametrize(
    "solver", ["highs", "appsi_highs", "gurobi_direct", "cplex_direct", "xpress_direct", "scip_direct"]
)
@pytest.mark.parametrize("build", [ifmarket.build_nash, lambda scenario: ifmarket.build_best_response(scenario, "A")])
@pytest.mark.filterwarnings("ignore:Using the Community license")
def test_a_plain_solve_of_a_strategic_model_is_refused(build, solver):
    model = build(KINK)
    with pytest.raises(ifmarket.UnsupportedModelError, match=r"would skip .* ifmarket\.export_model"):
        plain(solver).solve(model)
    assert model.price.value is None


@pytest.mark.slow
def test_the_guard_lets_a_model_be_printed_and_transformed_by_hand(capsys):
    model = ifmarket.build_nash(KINK)
    model.pprint()
    model.display()
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(model)
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    plain("highs").solve(model)
    assert model.price.value == pytest.approx(19, abs=1e-3)


@pytest.mark.slow
def test_an_exported_copy_refuses_a_change_that_its_big_m_did_not_follow():
    model = ifmarket.build_nash(KINK)
    copy = ifmarket.export_model(model)
    copy.demand = model.demand = 60
    with pytest.raises(ifmarket.UnsupportedModelError, match="demand has changed"):
        plain("highs").solve(copy)
    copy = ifmarket.export_model(model)
    plain("highs").solve(copy)
    assert copy.price.value == pytest.approx(16, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clearing", "response", "nash", "inverse"])
def test_an_nl_file_has_the_same_optimum(name, tmp_path):
    scip = pytest.importorskip("pyscipopt").Model()
    ifmarket.write_model(answer(name), tmp_path / "model.nl")
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(objective(answer(name)), rel=1e-4)
    assert "[" in (tmp_path / "model.col").read_text(encoding="utf-8")


def with_awkward_names():
    names = ["g 1", "G-1", "=1+1 é" + 70 * "x"]
    return ifmarket.build_nash(
        KINK.replace(suppliers=KINK.suppliers.set_axis(names).rename_axis("supplier"), bids=None)
    )


def test_the_names_in_a_gms_file_are_legal_and_distinct(tmp_path):
    ifmarket.write_model(with_awkward_names(), tmp_path / "model.gms")
    text = (tmp_path / "model.gms").read_text(encoding="ascii")
    names = " ".join(re.findall(r"^(?:EQUATIONS|[A-Z ]*VARIABLES)\s([^;]*);", text, re.MULTILINE)).lower().split()
    assert "x_price" in names
    assert len(names) == len(set(names))
    assert all(re.fullmatch(r"[a-z]\w{,62}", name) for name in names)


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(ifmarket.InputError, match=r"\.lp, \.mps, \.nl or \.gms"):
        ifmarket.write_model(answer("inverse"), tmp_path / "model.txt")


def with_limit(scenario, line, limit):
    lines = scenario.lines.copy()
    lines.loc[line, "limit"] = limit
    return scenario.replace(lines=lines)


@pytest.mark.slow
@pytest.mark.parametrize(("built", "changed"), [(1000, 15), (15, 1000)])
def test_a_best_response_follows_a_line_limit(built, changed):
    model = ifmarket.build_best_response(with_limit(network(), "L20", built), "U0")
    assert model.line_limit["L20"].value == pytest.approx(built)
    before = ifmarket.solve(model).objective
    model.line_limit["L20"] = changed
    expected = ifmarket.respond(with_limit(network(), "L20", changed), "U0").profits["U0"].item()
    assert ifmarket.solve(model).objective == pytest.approx(expected, rel=1e-6)
    assert abs(expected - before) > 1


@pytest.mark.slow
def test_a_nash_model_follows_a_line_limit():
    scenario = ifmarket.load_scenario("three-bus")
    model = ifmarket.build_nash(with_limit(scenario, "north-south", 5000), 242)
    model.line_limit["north-south"] = 140
    expected = ifmarket.equilibrium(with_limit(scenario, "north-south", 140))
    assert expected.flows.at[242, "north-south"] == pytest.approx(140)
    for unit in model.suppliers:  # with every unit marginal, few regimes are left to search
        model.dispatch[unit].bounds = (1, 299)
    ifmarket.solve(model)
    assert_allclose(values(model.bid), expected.bids.loc[242], atol=1e-4)


def test_a_line_limit_cannot_be_lifted(folder):
    model = ifmarket.build_nash(
        ifmarket.load_scenario(folder(**TRIANGLE | {"suppliers": TRIANGLE["suppliers"].replace(",0,", ",0.1,")}))
    )
    model.line_limit["c"] = float("inf")
    with pytest.raises(ifmarket.UnsupportedModelError, match="limit cannot be added or lifted"):
        ifmarket.solve(model)


def test_ipopt_solves_a_convex_model_that_is_no_qp():
    model = ifmarket.build_clearing(market(100, [10, 10]))
    model.extra_cost.expr = model.dispatch["A"] ** 3 / 2400
    with licensed():
        assert ifmarket.solve(model, "ipopt").model_class == "convex NLP"
    # 0.1 A + A^2 / 800 = 0.1 (100 - A)
    output = (6400 + 8000) ** 0.5 - 80
    assert model.dispatch["A"].value == pytest.approx(output)
    assert model.dual[model.balance["system"]] == pytest.approx(10 + 0.1 * (100 - output))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda x, y: pyo.exp(x - y) + 2 * y**4 - pyo.log(x + 1) / 3 - pyo.sqrt(x) + (x + y) ** 2, True),
        (lambda x, y: x**1.5 - x**0.5 + (x + 1) ** -1, True),
        (lambda x, y: y**3, False),
        (lambda x, y: -2 * pyo.exp(x), False),
        (lambda x, y: pyo.exp(x) + x * y, False),
        (lambda x, y: pyo.exp(-(x**2)), False),
        (lambda x, y: pyo.sin(x), False),
    ],
)
def test_only_what_is_proven_convex_passes(term, expected):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 5)), pyo.Var()
    model.least = pyo.Objective(expr=term(model.x, model.y))
    assert is_convex(model) == expected
    model.outside = pyo.Constraint(expr=model.x**2 + model.y**2 >= 1)
    assert not is_convex(model)


@pytest.mark.parametrize("name", ["response", "nash"])
def test_ipopt_is_refused_a_model_with_integers(name):
    with licensed(), pytest.raises(ifmarket.UnsupportedModelError, match="ipopt cannot solve"):
        ifmarket.solve(BUILDERS[name](), "ipopt")
