"""Limits by period, flow-based constraints and transmission rights, against hand-worked cases and brute force."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.errors import InputError
from ifmarket.games.lines.equilibrium.nash import build_nash
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.history.joining import with_earlier
from ifmarket.market.horizon import Horizon
from ifmarket.solvers.gateway import solve
from tests.markets import outcomes_only, periods, theta_error

SOLVERS = [None, "highs"]
TWO_ZONES = {
    "suppliers": "supplier,bus,beta,p_max,theta1\nA,N,0.1,500,10\nB,S,0.1,500,30\n",
    "loads": "period,N,S\n1,50,150\n2,50,150\n3,50,150\n",
}
LINE = "line,from_bus,to_bus,reactance,limit\nNS,N,S,0.1,80\n"
FLOW_BASED = "constraint,ram,N,S\ncut,25,0.5,0\n"
RIGHT = "owner,source,sink,mw\nA,N,S,30\n"


def table(text):
    return pd.read_csv(io.StringIO(text))


def two_zones(extensions=(), **texts):
    """With x MW sent south, the price is 15 + x / 10 in N and 45 - x / 10 in S. Unlimited, x is 150."""
    return ifmarket.Scenario(extensions=extensions, **{name: table(t) for name, t in (TWO_ZONES | texts).items()})


def write(folder, **texts):
    for name, text in (TWO_ZONES | texts).items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def prices_at(*sent):
    return [[15 + x / 10, 45 - x / 10] for x in sent]


def said(result, words):
    return any(words in warning for warning in result.warnings)


def three_zones(length=1, owners=None, **tables):
    """Two units in each zone, and one constraint that always binds."""
    random = np.random.default_rng(0)
    suppliers = pd.DataFrame(
        {
            "bus": list("XXYYZZ"),
            "beta": [0.1, 0.12, 0.15, 0.1, 0.2, 0.16],
            "theta1": [5, 6, 14, 15, 24, 22],
            "theta2": [0.5, 0.55, 0.6, 0.5, 0.6, 0.7],
            "p_max": 900,
            "owner": list(owners or "ABCDEF"),
        },
        pd.Index(list("ABCDEF"), name="supplier"),
    )
    given = {
        "loads": pd.DataFrame(random.uniform(0.9, 1.1, (length, 3)) * [200, 300, 400], periods(length), list("XYZ")),
        "market": pd.DataFrame({"fuel_price": random.uniform(10, 30, length)}, periods(length)),
        "flow_based": table("constraint,ram,X,Y,Z\ncut,40,0.6,0.25,-0.05\n"),
        "rights": table("owner,source,sink,mw\nA,X,Z,90\nE,Y,Z,40\n"),
    }
    return ifmarket.Scenario(suppliers, settings={"alpha_min": 0, "alpha_max": 120}, **given | tables)


TRIANGLE = {
    "flow_based": None,
    "lines": table("line,from_bus,to_bus,reactance,limit\nxy,X,Y,0.1,\nyz,Y,Z,0.1,\nzx,Z,X,0.1,500\n"),
    "line_limits": table("period,zx\n1,50\n"),
}


def brute_force(scenario, bids, unit, grid):
    """The owner's profit at each of one unit's bids, from `clear`'s prices and the tables alone."""
    index, units = periods(len(grid)), scenario.suppliers

    def repeated(frame):
        return None if frame is None else frame.iloc[[0] * len(grid)].set_axis(index)

    tried = {name: repeated(getattr(scenario, name)) for name in ("loads", "market", "line_limits")}
    cleared = ifmarket.clear(scenario.replace(bids=repeated(bids).assign(**{unit: grid}), rights=None, **tried))
    owner, profit = units.at[unit, "owner"], 0
    for name, row in units[units["owner"] == owner].iterrows():
        cost, mw = row["theta1"] + row["theta2"] * scenario.market["fuel_price"].iloc[0], cleared.dispatch[name]
        profit += (cleared.prices[row["bus"]] - cost - row["beta"] / 2 * mw) * mw
    for _, right in scenario.rights[scenario.rights.index == owner].iterrows():
        profit += right["mw"] * (cleared.prices[right["sink"]] - cleared.prices[right["source"]])
    return profit.to_numpy()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("own", "sent"), [("80", 80), ("", 150)])
def test_hourly_limits_give_hand_worked_prices(solver, own, sent):
    scenario = two_zones(lines=LINE.replace("80", own), line_limits="period,NS\n1,20\n2,\n3,120\n")
    result = ifmarket.clear(scenario, solver=solver)
    assert_allclose(result.prices, prices_at(20, sent, 120), atol=1e-5)
    assert_allclose(result.flows["NS"], [20, sent, 120], atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("lines", [{}, {"lines": LINE.replace("80", "")}])
def test_flow_based_prices_are_the_hand_worked_ones(solver, lines):
    by_period = "constraint,period,ram,N,S\ncut,1,25,0.5,0\ncut,2,30,0.2,-0.1\nother,2,70,0,-1\nother,3,900,0,-1\n"
    result = ifmarket.clear(two_zones(flow_based=by_period, **lines), solver=solver)
    assert_allclose(result.prices, prices_at(50, 70, 150), atol=1e-5)
    assert_allclose(result.shadow_prices[["cut", "other"]], [[40, 0], [0, 16], [0, 0]], atol=1e-5)
    assert_allclose(result.flows[["cut", "other"]], [[25, 0], [21, 70], [0, 150]], atol=1e-5)


@pytest.mark.slow
def test_a_lines_ptdfs_give_the_networks_prices_and_equilibrium():
    zonal = three_zones(flow_based=table(f"constraint,ram,X,Y,Z\ncut,50,{2 / 3},{1 / 3},0\n"))
    for job in (ifmarket.clear, ifmarket.equilibrium):
        assert_allclose(job(zonal).prices, job(three_zones(**TRIANGLE)).prices, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_day_with_ramps_keeps_to_the_tables(solver):
    suppliers = "supplier,bus,beta,p_max,theta1,ramp_up\nA,N,0.1,500,10,400\nB,S,0.1,500,30,400\n"
    limits = {"lines": LINE, "line_limits": "period,NS\n1,20\n2,\n3,40\n", "flow_based": FLOW_BASED}
    result = ifmarket.clear(two_zones(suppliers=suppliers, rights=RIGHT, **limits), solver=solver)
    assert_allclose(result.prices, prices_at(20, 50, 40), atol=1e-4)
    assert_allclose(result.rights_payments["A"], [30 * 26, 30 * 20, 30 * 22], atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("network", [{}, TRIANGLE])
def test_a_bid_with_a_right_is_the_best_on_a_grid(solver, network):
    scenario = three_zones(**network)
    scenario = scenario.replace(bids=pd.DataFrame([[25, 28, 33, 32, 46, 45]], periods(1), list("ABCDEF")))
    result, grid = ifmarket.respond(scenario, "A", solver=solver), np.linspace(10, 30, 201)
    profits = brute_force(scenario, scenario.bids, "A", grid)
    assert result.bids["A"].item() == pytest.approx(grid[profits.argmax()], abs=0.1)
    assert (result.profits["A"] + result.rights_payments["A"]).item() == pytest.approx(profits.max(), abs=0.05)
    assert result.bids["A"].item() < ifmarket.respond(scenario.replace(rights=None), "A").bids["A"].item() - 1


@pytest.mark.slow
@pytest.mark.parametrize(("owners", "network"), [("ABCDEF", {}), ("ABCAEF", TRIANGLE)])
def test_no_holder_gains_by_leaving_the_equilibrium(owners, network):
    scenario = three_zones(owners=owners, **network)
    result = ifmarket.equilibrium(scenario)
    assert result.market["status"].item() == "equilibrium"
    for unit in "ADE":
        profits = brute_force(scenario, result.bids, unit, result.bids[unit].item() + np.linspace(-2, 2, 21))
        assert profits.argmax() == 10


@pytest.mark.slow
def test_the_stacked_conditions_hold_rights():
    scenario = three_zones()
    scenario = scenario.replace(settings={"limits": False})
    stage = known_stage(Horizon.history(scenario))
    model = build_nash(stage.market, 0, stage.costs)
    expected = ifmarket.equilibrium(scenario).bids.iloc[0]
    model.bid["B"].setlb(expected["B"] - 1)  # a lower price on a kink would meet the conditions too
    solve(model, "highs")
    assert_allclose([bid.value for bid in model.bid.values()], expected, atol=1e-3)


@pytest.fixture(scope="module")
def history():
    """Twenty-four periods in which the margin and a right change, and two to bid for."""
    random, index = np.random.default_rng(1), periods(26)
    flow_based = pd.DataFrame(
        {"constraint": "cut", "ram": random.uniform(25, 45, 26), "X": random.uniform(0.5, 0.7, 26), "Y": 0.25, "Z": 0},
        index,
    )
    rights = pd.DataFrame({"owner": "A", "source": "X", "sink": "Z", "mw": random.uniform(40, 90, 26)}, index)
    truth = three_zones(26, flow_based=flow_based, rights=rights)
    truth = truth.replace(market=truth.market[:24], forecast=truth.market[24:])
    played = ifmarket.equilibrium(truth.replace(forecast=None))
    return truth, outcomes_only(truth.replace(dispatch=played.dispatch, prices=played.prices))


@pytest.mark.slow
def test_costs_are_recovered_only_with_the_rights(history):
    truth, seen = history
    found, without = (ifmarket.estimate(one, game="lines") for one in (seen, seen.replace(rights=None)))
    assert (found.costs["status"] == "estimated").all()
    assert theta_error(found, truth) < 1e-5
    assert without.costs.at["A", "cost"] < found.costs.at["A", "cost"] - 1


@pytest.mark.slow
def test_the_tables_travel_with_a_saved_fit(history, tmp_path):
    truth, seen = history
    ifmarket.estimate(seen, game="lines").save(tmp_path)
    tomorrow = {name: getattr(seen, name)[24:] for name in ("loads", "flow_based", "rights")}
    later = seen.replace(market=None, dispatch=None, prices=None, **tomorrow)
    result, expected = ifmarket.run(later, supplier="A", estimate=tmp_path), ifmarket.equilibrium(truth)
    assert_allclose(result.equilibrium.prices, expected.prices, atol=1e-3)
    profit = expected.profits["A"] + expected.rights_payments["A"]
    assert result.outlook.at["these offers", "profit"] == pytest.approx(profit.mean(), rel=0.02)
    assert "<html" in result.report()


@pytest.mark.slow
def test_a_run_under_steps_says_what_it_does_with_rights(history):
    result = ifmarket.run(history[1], supplier="A", game="steps")
    assert said(result, "change neither its offers") and said(result, "chosen without the supplier's transmission")
    without = ifmarket.run(history[1].replace(rights=None), supplier="A", game="steps")
    gain = result.outlook.at["these offers", "profit"] - without.outlook.at["these offers", "profit"]
    assert gain == pytest.approx(result.advised.rights_payments["A"].mean())


def test_a_table_without_periods_holds_only_for_its_own_history():
    old = two_zones(flow_based=FLOW_BASED, dispatch="period,A,B\n1,100,100\n", market="period,price\n1,35\n")
    new = two_zones(flow_based=FLOW_BASED.replace("25", "40"), rights=RIGHT, market="period,price\n2,35\n3,35\n")
    joined = with_earlier(new, old)
    assert joined.flow_based["ram"].to_dict() == {1: 25, 2: 40, 3: 40}
    assert list(joined.rights.index) == [2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("game", ["lines", "steps"])
def test_a_merger_joins_the_rights(game):
    result = ifmarket.whatif(three_zones(), merge=["A,E"], game=game)
    merged = three_zones(owners="ABCDAF", rights=table("owner,source,sink,mw\nA,X,Z,90\nA,Y,Z,40\n"))
    expected = ifmarket.equilibrium(merged, game=game)
    profit = expected.profits[["A", "E"]].sum(axis=1) + expected.rights_payments["A"]
    assert result.owners.at["A + E", "profit"] == pytest.approx(profit.item())


@pytest.mark.slow
def test_a_changed_limit_replaces_the_hourly_ones():
    result = ifmarket.whatif(three_zones(**TRIANGLE), change={"zx.limit": 70})
    expected = ifmarket.equilibrium(three_zones(**TRIANGLE | {"line_limits": table("period,zx\n1,70\n")}))
    assert_allclose(result.dispatch, expected.dispatch, atol=1e-6)


@pytest.mark.slow
def test_drawn_periods_take_the_tables_with_them(history):
    drawn = ifmarket.simulate(history[0], periods=25)
    assert list(drawn.flow_based.index) == list(drawn.rights.index) == list(range(1, 28))
    assert list(drawn.rights["mw"][-2:]) == list(history[0].rights["mw"][-2:])


@pytest.mark.parametrize("format", ["csv", pytest.param("xlsx", marks=pytest.mark.slow)])
def test_the_tables_are_saved(tmp_path, format):
    limits = {"lines": LINE, "line_limits": "period,NS\n1,20\n2,\n3,40\n", "flow_based": FLOW_BASED}
    scenario = two_zones(rights="owner,source,sink,mw,period\na,n,s,30,1\nB,S,N,5,1\n", **limits)
    scenario.save(tmp_path, format)
    result = ifmarket.clear(ifmarket.load_scenario(tmp_path))
    assert_allclose(result.rights_payments, [[30 * 26, -5 * 26], [0, 0], [0, 0]], atol=1e-6)
    assert_allclose(result.prices, prices_at(20, 50, 40))
    assert said(result, "rights.csv lacks 2 periods")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"lines": LINE, "line_limits": "period,SN\n1,5\n"}, 'header row, column SN: there is no line "SN"'),
        ({"lines": LINE, "line_limits": "period,NS\n1,5\n2,-5\n"}, "line_limits.csv, row 3, column NS: .* negative"),
        ({"lines": LINE, "line_limits": "period,NS\n9,5\n"}, "line_limits.csv shares no period"),
        ({"line_limits": "period,NS\n1,5\n"}, "lines.csv is missing"),
        ({"flow_based": "constraint,ram,N,W\ncut,25,1,0\n"}, 'header row, column W: there is no bus "W"'),
        ({"flow_based": FLOW_BASED + "cut,30,1,0\n"}, 'row 3, column constraint: "cut" is given twice'),
        ({"flow_based": FLOW_BASED + "other,30,,0\n"}, "row 3, column N: the cell is empty"),
        ({"flow_based": FLOW_BASED, "links": "link,from_bus,to_bus,p_min,p_max\nk,N,S,0,9\n"}, "would have no effect"),
        ({"lines": LINE, "rights": RIGHT + "Q,N,S,1\n"}, 'rights.csv, row 3, column owner: there is no owner "Q"'),
        ({"lines": LINE, "rights": RIGHT + "A,N,W,1\n"}, 'rights.csv, row 3, column sink: there is no bus "W"'),
        ({"rights": RIGHT}, "it needs lines.csv, links.csv or flow_based.csv"),
        ({"flow_based": FLOW_BASED + "far,-60,1,0\n"}, r"far would be over its ram by 10 MW \(flow_based.csv, row 3\)"),
        ({"flow_based": "constraint,period,ram,N\nc,1,9,1\nc,2,-60,1\n"}, r"Period 2 .*\(flow_based.csv, row 3\)"),
        (
            {"lines": LINE, "line_limits": "period,NS\n1,70\n2,5\n", "availability": "period,B\n1,100\n2,100\n3,100\n"},
            r"Period 2 .* over its limit by 45 MW \(line_limits.csv, row 3\)",
        ),
    ],
)
def test_a_faulty_table_is_refused_with_its_row(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        ifmarket.clear(ifmarket.load_scenario(write(tmp_path, **texts)))


def test_an_extension_on_net_positions_gives_zonal_prices_or_says_that_it_does_not():
    def cleared(net_position):
        def limit(model):
            model.cut = pyo.Constraint(expr=0.5 * net_position(model) <= 25)

        return ifmarket.clear(two_zones([limit], lines=LINE))

    result = cleared(lambda model: model.net_position["N"])
    assert_allclose(result.prices, prices_at(50, 50, 50))
    assert not result.warnings
    assert said(cleared(lambda model: model.dispatch["A"] - 50), "not the zonal prices")
    with pytest.raises(InputError, match="net_position"):
        cleared(lambda model: model.dispatch["A"] - model.bus_load["N"])
    with pytest.raises(InputError, match="net_position"):
        cleared(lambda model: model.dispatch["A"] - model.load_share["N"] * model.demand)


RULES = """
import pyomo.environ as pyo

def cap(model):
    most = model.tables["caps"].at[model.period, "MW"] * model.tables["suppliers"].at["A", "beta"]
    model.cap = pyo.Constraint(expr=model.dispatch["A"] <= most)
"""


@pytest.mark.slow
def test_an_extension_reads_the_users_own_table_and_it_is_saved(tmp_path):
    (tmp_path / "rules.py").write_text(RULES)
    write(tmp_path, lines=LINE, caps="period;MW\n3;800,5\n1;600\n2;700\n")
    scenario = ifmarket.load_scenario(tmp_path, allow_extensions=True, extensions=["rules.py:cap"])
    scenario.save(tmp_path / "copy")
    for one in (scenario, ifmarket.load_scenario(tmp_path / "copy", allow_extensions=True)):
        assert_allclose(ifmarket.clear(one).dispatch["A"], [60, 70, 80.05])
    with pytest.raises(InputError, match='no table "caps"'):
        ifmarket.clear(scenario.replace(extra_tables={}))


def test_an_extension_of_the_whole_day_reads_tables_too():
    @ifmarket.whole_day
    def budget(model):
        most = model.tables["water"].at["A", "mwh"]
        model.water = pyo.Constraint(expr=sum(model.dispatch[t, "A"] for t in model.periods) <= most)

    water = pd.DataFrame({"mwh": [210]}, pd.Index(["A"], name="supplier"))
    scenario = two_zones([budget], lines=LINE).replace(extra_tables={"water": water})
    assert ifmarket.clear(scenario).dispatch["A"].sum() == pytest.approx(210)
