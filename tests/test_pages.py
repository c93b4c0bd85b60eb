"""The pages in headless Chromium: what is on the first screen, and what a reader can do."""

import shutil
from contextlib import contextmanager

import pandas as pd
import pytest

import ifmarket
from benchmarks.cases import hundred_suppliers
from ifmarket.inputs.money import amount
from ifmarket.reports.words import TERMS
from tests.conftest import ROOT
from tests.step_markets import step_market

LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 360, "height": 780}
FLAGS = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
HOSTILE = ["</script><script>alert(1)</script>", '<a href="x">$\\frac{$ &amp; %{y}', "_発電所 =1+1"]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=[f"--{flag}" for flag in FLAGS.split()])


@contextmanager
def opened(browser, result, folder):
    """Any error, dialog or request for another file fails the test."""
    (file := folder / "report.html").write_text(result.report(), encoding="utf-8")
    page, faults = browser.new_page(viewport=LAPTOP), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == file.as_uri() or faults.append(request.url))
    page.goto(file.as_uri())
    yield page
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    page.wait_for_function("() => [...document.querySelectorAll('.chart')].every(chart => chart.querySelector('svg'))")
    for size in (LAPTOP, PHONE):
        page.set_viewport_size(size)
        page.wait_for_function("() => document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    page.close()
    assert faults == []


def drawn(picker, name):
    return picker.locator(".chart").evaluate("(chart, name) => chart.data.find(trace => trace.name === name)", name)


@pytest.mark.slow
def test_the_first_screen_is_the_decision_and_the_reader_can_explore(browser, tmp_path):
    scenario = step_market(0, days=8).scenario
    result = ifmarket.run(scenario, supplier="Full")
    with opened(browser, result, tmp_path) as page:
        offers, first_screen = page.locator(".picker").first, page.locator("section").nth(1)
        assert page.locator("h2").first.inner_text() == f"Trust: {result.trust.level}"
        for part in (".figures", ".chart", ".steps tbody tr"):
            box = first_screen.locator(part).first.bounding_box()
            assert box["y"] + box["height"] <= LAPTOP["height"]
        for value in (
            result.outlook["profit"].iloc[0],
            result.outlook["price"].iloc[0],
            result.fit["price"][-24:].mean(),
        ):
            assert amount(value) in first_screen.inner_text()

        offers.locator("select").select_option(index=3)
        steps = result.offers.loc[[result.equilibrium.market.index[3]]]
        shown = [
            float(text.rpartition(" at ")[2].replace(",", "")) for text in offers.locator("td span").all_inner_texts()
        ]
        assert shown == pytest.approx(steps["price"].tolist(), abs=0.005)
        assert drawn(offers, "Offers")["x"][-1] == pytest.approx(steps["mw"].sum(), rel=1e-4)
        assert page.locator("select[name=Period]").last.evaluate("select => select.selectedIndex") == 3

        costs, units = page.locator(".table[data-opens=Unit]"), page.locator(".picker", has=page.locator("[name=Unit]"))
        known = result.estimate.costs["marginal_cost"].dropna().sort_values()
        units.locator("select").select_option(known.index[0])
        assert amount(known.iloc[0]) in units.inner_text()
        points = drawn(units, "Between limits")["x"] + drawn(units, "Off or at a limit")["x"]
        assert sorted(points) == pytest.approx(sorted(scenario.dispatch[known.index[0]]), abs=0.06)
        assert min(abs(level - known.iloc[0]) for level in drawn(units, "Fitted cost")["y"]) < 0.01

        for _ in range(2):
            costs.get_by_role("button", name="marginal cost").click()
        assert costs.locator("tbody th").all_inner_texts()[: len(known)] == known.index[::-1].tolist()
        assert sorted(costs.locator("tr.own th").all_inner_texts()) == scenario.units_of("Full")
        costs.locator("input").fill("taker")
        assert sorted(costs.locator("tbody tr:visible th").all_inner_texts()) == scenario.units_of("Taker")
        costs.locator("tbody tr:visible").first.click()
        assert units.locator("select").input_value().startswith("Taker")


@pytest.mark.slow
def test_every_page_keeps_users_text_as_text(browser, tmp_path):
    suppliers = ifmarket.load_scenario("paper-3").suppliers.set_axis(pd.Index(HOSTILE, name="supplier"))
    known = ifmarket.Scenario(suppliers, settings={"currency": "<b>$"}, name="<i>desk")
    scenario = ifmarket.simulate(known, periods=96, noise=0.01)
    results = (
        ifmarket.run(scenario, supplier=HOSTILE[0], method="random-search", max_iter=5),
        ifmarket.monitor(scenario),
        ifmarket.backtest(scenario, supplier=HOSTILE[0], days=1),
    )
    for result in results:
        with opened(browser, result, tmp_path) as page:
            assert "<i>desk" in page.title()
            assert HOSTILE[0] in page.locator("main").inner_text()
            assert any("<b>$/" in title for title in page.locator(".ytitle").all_text_contents())
            assert page.locator("main :is(a, b, i, script)").count() == 0
    study = ifmarket.whatif(scenario, retire=[HOSTILE[2]]).report()  # of the same parts
    assert "&lt;/script&gt;" in study and HOSTILE[0] not in study


@pytest.mark.slow
def test_the_page_of_a_hundred_units_is_under_eight_megabytes():
    """Its parts are capped at 700 points a unit and 16,000 steps, so a longer history or forecast adds nothing."""
    history = ifmarket.simulate(hundred_suppliers(720))
    forecast = history.market[:30].drop(columns="price").set_axis(pd.RangeIndex(2000, 2030, name="period"))
    dated = isinstance(history.market.index, pd.DatetimeIndex)
    forecast = history.market[:30].drop(columns="price").shift(30, freq="D") if dated else forecast
    assert len(ifmarket.run(history.replace(forecast=forecast)).report().encode()) < 8e6


def test_the_glossary_has_every_term_that_a_page_explains():
    glossary = (ROOT / "docs" / "glossary.md").read_text(encoding="utf-8")
    assert [term for term in TERMS if f"| {term} |" not in glossary] == []
