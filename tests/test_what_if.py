"""What-if studies, against equilibria that are computed directly from the true costs."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from tests.markets import outcomes_only
from tests.step_markets import step_market


@pytest.fixture(scope="module")
def truth():
    return ifmarket.simulate(ifmarket.load_scenario("paper-5", limits=True), periods=60)


def directly(truth, suppliers, **changes):
    settings = {"alpha_max": truth.settings.alpha_max}
    return ifmarket.equilibrium(
        ifmarket.Scenario(suppliers, settings=settings, **{"forecast": truth.forecast} | changes)
    )


def test_a_merger_matches_the_equilibrium_at_the_true_costs(truth):
    result = ifmarket.whatif(outcomes_only(truth), merge=["S1,S2"])
    merged = directly(truth, truth.suppliers.assign(owner=["M", "M", "S3", "S4", "S5"]))
    assert_allclose(result.market["price"], merged.market["price"])
    assert_allclose(result.market["price_before"], directly(truth, truth.suppliers).market["price"])
    assert result.owners.at["S1 + S2", "profit"] == pytest.approx(merged.profits[["S1", "S2"]].sum(axis=1).mean())
    assert_allclose(result.market["consumer_cost"], merged.market["price"] * truth.forecast["demand"])
    assert (result.market["hhi"] > result.market["hhi_before"]).all()


def test_an_entrant_a_sale_a_retirement_and_a_fuel_price_together(truth):
    entrant = pd.DataFrame({"supplier": ["New"], "beta": 0.1, "theta1": 2.0, "theta2": 0.8, "p_max": 30.0})
    result = ifmarket.whatif(
        outcomes_only(truth), add=entrant, sell={"S2": "S3"}, retire=["S5"], change={"fuel_price": 25}
    )
    suppliers = pd.concat([truth.suppliers[:4], entrant.set_index("supplier")]).assign(
        owner=["S1", "S3", "S3", "S4", "N"]
    )
    expected = directly(truth, suppliers, forecast=truth.forecast.assign(fuel_price=25.0))
    assert_allclose(result.dispatch[suppliers.index], expected.dispatch, atol=1e-5)
    assert result.dispatch["New"].min() > 10


@pytest.mark.slow
def test_a_lines_limit():
    scenario = ifmarket.load_scenario("two-zone")
    scenario = scenario.replace(forecast=scenario.forecast[-1:])
    result = ifmarket.whatif(outcomes_only(scenario), change={"tie": 1000})
    expected = ifmarket.equilibrium(scenario.replace(lines=scenario.lines.assign(limit=1000)))
    assert_allclose(result.dispatch, expected.dispatch, atol=1e-3)
    assert (result.market["price"] < result.market["price_before"]).all()


@pytest.fixture(scope="module")
def steps():
    return step_market(1, days=20, size=2, noise=0, steps=1, shares={"A": 0.0, "B": 0.0, "C": 0.0}, states_outages=True)


def test_under_steps_a_merger_gives_the_range_of_conduct(steps):
    result = ifmarket.whatif(steps.scenario, merge=[("A", "B")], game="steps")
    assert_allclose(result.market[["price", "price_low"]].T, [result.market["price_before"]] * 2)
    assert result.market["price_high"].mean() > 1.02 * result.market["price"].mean()
    assert "uses all its market power" in result.report()


@pytest.mark.slow
def test_under_steps_a_cheap_entrant_runs_and_dearer_gas_raises_the_price(steps):
    entrant = pd.DataFrame({"supplier": ["Wind"], "theta1": 0.0, "p_max": 100.0})
    result = ifmarket.whatif(steps.scenario, add=entrant, game="steps")
    assert_allclose(result.dispatch["Wind"], 100)
    assert result.owners.at["Wind", "profit"] == pytest.approx(100 * result.market["price"].mean())
    dearer = ifmarket.whatif(steps.scenario, change={"fuel_price_gas": 60}, game="steps").market
    assert dearer["price"].mean() > dearer["price_before"].mean()


def test_the_command_writes_its_page(cli, tmp_path):
    (tmp_path / "new.csv").write_text("supplier,beta,theta1,p_max\nNew,0.1,5,20\n")
    ran = cli("whatif", "paper-3", "--merge", "S1,S2", "--add", "new.csv", "--change", "fuel_price=20")
    assert {"price", "price_before"} <= set(ran.table("market"))
    assert "S1 and S2 merge, and New enters, and fuel_price is 20" in (ran.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--merge", "S1,S9"], 'Unknown owner "S9"'),
        (["--merge", "S1"], "only one owner"),
        (["--retire", "Z"], 'Unknown supplier "Z"'),
        (["--change", "fuel_prize=3"], 'Did you mean "fuel_price"'),
        (["--change", "fuel_price=dear"], "must be a number"),
        (["--add", "none.csv"], "no file of new suppliers"),
        ([], "needs a change"),
    ],
)
def test_bad_input_is_named(cli, words, message):
    assert message in " ".join(cli("whatif", "paper-3", *words, status=2).errors.split())


@pytest.mark.parametrize(
    ("change", "prices"),
    [
        ({"retire": ["B"]}, [52, 55]),
        ({"add": pd.DataFrame({"supplier": ["D"], "theta1": 20.0, "p_max": 80.0})}, [20, 20]),
        ({"merge": ["B,C"]}, [32, 35]),
    ],
)
def test_steps_at_known_costs_with_no_history_by_hand(change, prices, folder):
    # A runs flat out, and the next unit serves 20 MW and then 50, at a cost that rises by 0.1 for each.
    path = folder(
        suppliers="supplier,theta1,beta,p_max,ramp_up\nA,10,0,100,30\nB,30,0.1,100,\nC,50,0.1,200,\n",
        forecast="period,demand\n2026-03-02 00:00,120\n2026-03-02 01:00,150\n",
    )
    market = ifmarket.whatif(ifmarket.load_scenario(path), game="steps", **change).market
    assert_allclose(market[["price_before", "price"]].T, [[32, 35], prices], atol=1e-5)
    if "merge" in change:  # A's 100 MW over the 40 between the costs give the new owner an impact of 0.4
        assert_allclose(market["price_high"], [30 + 0.5 * 20, 30 + 0.5 * 50], atol=1e-4)


def test_storage_cannot_enter_as_a_free_generator():
    battery = pd.DataFrame({"supplier": ["New"], "kind": "storage", "theta1": 0.0, "p_min": -100.0, "p_max": 100.0})
    with pytest.raises(ifmarket.InputError, match="New is storage"):
        ifmarket.whatif(ifmarket.load_scenario("paper-3"), add=battery)
