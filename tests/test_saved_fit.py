"""A fit is saved, loaded, used on other days and brought up to date."""

import json
import shutil
import zipfile
from hashlib import sha256

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ifmarket
from tests.conftest import ROOT
from tests.public_data import before_last_day
from tests.step_markets import step_market

pytestmark = pytest.mark.slow
SUPPLIERS = {"steps": "Full", "lines": "S1"}


def whole_market(game, seed=0):
    if game == "steps":
        market = step_market(seed, days=9, size=2).scenario
        return market.replace(suppliers=market.suppliers.assign(loss_factor=0.9), settings={"timezone": "Asia/Tokyo"})
    history = ifmarket.simulate(ifmarket.load_scenario("paper-3"), periods=120, noise=0.01, seed=seed)
    return history.replace(bids=None, forecast=None, suppliers=history.suppliers.drop(columns=["theta1", "theta2"]))


def only(scenario, periods, **tables):
    return scenario.replace(market=scenario.market.loc[periods], dispatch=scenario.dispatch.loc[periods], **tables)


@pytest.fixture(scope="module", params=SUPPLIERS)
def saved(request, tmp_path_factory):
    whole, folder = whole_market(request.param), tmp_path_factory.mktemp("fit")
    scenario = before_last_day(whole)
    result = ifmarket.run(scenario, supplier=SUPPLIERS[request.param])
    assert result.estimate.game == request.param
    result.save(folder / "out")
    scenario.save(folder / "market")
    return whole, scenario, result, folder


def test_a_saved_fit_gives_the_same_answers(saved):
    _, scenario, first, folder = saved
    loaded = ifmarket.load_estimate(folder / "out")
    for name, table in first.estimate.tables().items():
        assert_frame_equal(loaded.tables()[name], table, check_dtype=False)
    assert_frame_equal(loaded.implied_costs, first.estimate.implied_costs, check_freq=False)
    tomorrow_alone = scenario.replace(market=None, dispatch=None)
    reversed_units = scenario.replace(suppliers=scenario.suppliers[::-1])
    for given in (scenario, tomorrow_alone, reversed_units):
        again = ifmarket.run(given, supplier=first.supplier, estimate=folder / "out")
        assert_allclose(again.expected, first.expected, rtol=1e-6, atol=1e-6)
        assert_frame_equal(*(result.offers.sort_values(["period", "supplier", "price"]) for result in (again, first)))
        assert again.trust == first.trust


def test_a_saved_fit_is_not_fitted_or_tested_again(saved, cli, monkeypatch):
    _, _, first, folder = saved
    cli("estimate", folder / "market", out="fit")
    for work in ("api.estimate.fit_market", "forecast.hindcast.Hindcast._fit_on"):
        monkeypatch.setattr(f"ifmarket.{work}", None)
    ran = cli("run", folder / "market", "--supplier", first.supplier, "--estimate", "fit")
    assert (ran.folder / "offers.csv").read_bytes() == (folder / "out" / "offers.csv").read_bytes()
    owners = list(first.scenario.owners.unique())
    cli("whatif", folder / "market", "--estimate", "fit", "--merge", f"{owners[0]},{owners[1]}", out="study")
    cli("monitor", folder / "market", "--estimate", "fit", "--set", "monitor.impact_amount=1", out="fit")
    assert ifmarket.load_estimate("fit").game == first.estimate.game  # the fit outlives the results saved beside it


def test_predict_is_what_run_expects(saved):
    _, scenario, first, folder = saved
    predicted = ifmarket.load_estimate(folder / "out").predict(scenario)
    assert_allclose(predicted.expected, ifmarket.run(scenario, estimate=first.estimate).expected)
    assert list(predicted.expected.index) == list(scenario.forecast.index)
    dearer = scenario.replace(forecast=scenario.forecast.assign(demand=1.1 * scenario.forecast["demand"]))
    assert (first.estimate.predict(dearer).market["price"] > predicted.market["price"]).all()


def test_update_agrees_with_a_fresh_fit(saved, cli):
    whole, scenario, first, folder = saved
    fresh, new_day = ifmarket.estimate(whole).costs, only(whole, scenario.forecast.index)
    new_day.save("day")
    assert_allclose(first.estimate.update(whole).costs["marginal_cost"], fresh["marginal_cost"])
    updated = cli("estimate", "day", "--update", folder / "out")
    assert_allclose(updated.table("costs")["marginal_cost"], fresh["marginal_cost"])
    assert updated.summary["fitted_periods"] == len(whole.market)
    with pytest.raises(ifmarket.InputError, match="that this scenario should have too"):
        first.estimate.update(only(whole, whole.market.index[:48]))


def test_the_monitor_screens_the_scenario_that_it_is_handed(saved):
    whole, scenario, first, _ = saved
    for other in (
        only(whole, scenario.forecast.index),
        whole_market(first.estimate.game).replace(market=whole.market.assign(price=whole.market["price"] + 7)),
    ):
        screened = ifmarket.monitor(other, costs=first.estimate).monitor
        assert_allclose(screened["price"], other.market["price"])
        assert list(screened.index) == list(other.market.index)


def test_an_own_cost_given_since_is_used(saved):
    _, scenario, first, folder = saved
    unit = scenario.units_of(first.supplier)[0]
    known = scenario.replace(suppliers=scenario.suppliers.assign(theta1=pd.Series({unit: 1.0})))
    offers = ifmarket.run(known, supplier=first.supplier, estimate=folder / "out").offers
    cheapest = [table.loc[table["supplier"] == unit, "price"].mean() for table in (offers, first.offers)]
    assert cheapest[0] < cheapest[1] - 5


def rewrite(folder, name, change, *, hides_it=False):
    content = change((folder / name).read_bytes())
    (folder / name).write_bytes(content)
    if hides_it:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        summary["files"][name] = sha256(content).hexdigest()
        (folder / "summary.json").write_text(json.dumps(summary))


def with_keys(**keys):
    return lambda content: json.dumps(json.loads(content) | keys).encode()


FAULTS = {
    "cut short": (lambda f: rewrite(f, "estimate.json", lambda b: b[:500]), "estimate.json is damaged"),
    "edited": (lambda f: rewrite(f, "estimate.json", with_keys(history="x")), "has been changed"),
    "lacking a part": (lambda f: rewrite(f, "estimate.json", with_keys(tables=[]), hides_it=True), "is damaged"),
    "lacking its state": (lambda f: rewrite(f, "estimate.json", with_keys(state={}), hides_it=True), "is damaged"),
    "deleted": (lambda f: (f / "estimate.json").unlink(), "Cannot read"),
    "newer": (lambda f: rewrite(f, "estimate.json", with_keys(format_version=99)), "format 99, which is newer"),
    "newer folder": (lambda f: rewrite(f, "summary.json", with_keys(format_version=2)), "format 2, which is newer"),
    "bad summary": (lambda f: rewrite(f, "summary.json", lambda b: b"[]"), "summary.json is damaged"),
    "bad history": (
        lambda f: rewrite(f, "history.zip", lambda b: b[:900], hides_it=True),
        "history.zip is missing or damaged",
    ),
    "edited costs": (lambda f: rewrite(f, "costs.csv", lambda b: b + b"\n"), "give it in suppliers.csv"),
    "absent": (shutil.rmtree, "There is no folder"),
    "empty": (lambda f: [path.unlink() for path in f.iterdir()], "holds no saved fit"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_fit_is_refused_with_its_cause(saved, cli, tmp_path, fault):
    folder, (damage, cause) = saved[3], FAULTS[fault]
    damage(shutil.copytree(folder / "out", tmp_path / "fit"))
    assert cause in cli("run", folder / "market", "--estimate", "fit", status=2).errors


def test_a_fit_for_other_units_is_refused(saved):
    _, scenario, first, folder = saved
    unit, units = scenario.suppliers.index[0], scenario.suppliers
    others = {
        "no cost for New": {
            "suppliers": units.rename({unit: "New"}),
            "dispatch": scenario.dispatch.rename(columns={unit: "New"}),
        },
        "the owner of": {"suppliers": units.assign(owner="One")},
        "the loss_factor of": {"suppliers": units.assign(loss_factor=0.5)},
        "cost drivers": {"forecast": scenario.forecast.assign(carbon_price=9.0)},
    }
    for cause, tables in others.items():
        with pytest.raises(ifmarket.InputError, match=f"for other units: .*{cause}"):
            ifmarket.run(scenario.replace(**tables), estimate=folder / "out")
    with pytest.raises(ifmarket.InputError, match="leave out seed"):
        ifmarket.run(scenario, estimate=first.estimate, seed=4)


def test_a_fit_is_plain_data(saved):
    folder = saved[3] / "out"
    assert json.loads((folder / "estimate.json").read_text("utf-8"), parse_constant=pytest.fail)["format_version"] == 1
    with zipfile.ZipFile(folder / "history.zip") as archive:
        assert {name.rpartition(".")[2] for name in archive.namelist()} == {"csv", "toml"}


@pytest.mark.parametrize(
    "folder", [ROOT / "tests/formats/1", *sorted(ROOT.glob("tests/fits/*"))], ids=lambda path: path.name
)
def test_a_fit_that_a_release_saved_still_predicts(folder, cli):
    loaded, results = ifmarket.load_estimate(folder / "results"), folder / "results"
    assert_allclose(loaded.costs["cost"], pd.read_csv(results / "costs.csv")["cost"])
    assert "Costs of" in repr(loaded)
    ran = cli("run", folder / "scenario", "--estimate", results)
    assert_allclose(ran.table("market")["price"], pd.read_csv(results / "market.csv")["price"], rtol=0.01)
    output = pd.read_csv(results / "dispatch.csv", index_col=0).sum(axis=1)
    assert_allclose(ran.table("dispatch").sum(axis=1), output, rtol=0.05)
    assert_allclose(ran.table("costs")["cost"], loaded.costs["cost"])
    assert_allclose(
        loaded.update(ifmarket.load_scenario(folder / "scenario")).costs["cost"], loaded.costs["cost"], rtol=1e-3
    )
