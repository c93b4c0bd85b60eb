"""A page stays right after Back, a reset of the zoom and printing, and its network picture names things."""

import re
import zlib
from contextlib import closing
from itertools import combinations

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import ifmarket
from ifmarket.reports.canvas import SIZE
from ifmarket.reports.charts import BLUE, Chart, series
from ifmarket.reports.page import Choice, Picker, Section, Table, render
from tests.test_pages import LAPTOP, browser  # noqa: F401

SPANS = {"low": [10, 20], "high": [100, 200], "free": None}
AXES = "chart => [...chart.layout.xaxis.range, ...chart.layout.yaxis.range]"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    choices = []
    for k, (name, span) in enumerate(SPANS.items(), 1):
        chart = Chart(name, "x", "y", [series("line", name, BLUE, [0, k, 2 * k], [-500, 15, 900 * k])], span)
        choices.append(Choice(name, f"About {name}", [chart], [("Step", [name])]))
    names = Chart("Names", "x", "", [series("dot", "Cost", BLUE, [1, 2, 3], ["A", "B", "C"])], rows=3)
    rows = ["free", *(f"U{k}" for k in range(1, 150))]
    units = pd.DataFrame({"cost": range(150)}, index=pd.Index(rows, name="unit"))
    picker = Picker("Case", choices, heading=["name", "steps"])
    section = Section("All", picker=picker, charts=[names], tables=[Table("Units", units, opens="Case")])
    file = tmp_path_factory.mktemp("page") / "report.html"
    file.write_text(render("Report", "", [section]), encoding="utf-8")
    return file


@pytest.fixture(scope="module")
def tab(browser, report):  # noqa: F811
    """The tests share it, because Plotly is slow to load."""
    with closing(browser.new_page(viewport=LAPTOP)) as page:
        faults = []
        page.on("pageerror", faults.append)
        page.goto(report.as_uri())
        yield page
    assert faults == []


@pytest.fixture
def page(tab):
    tab.locator("select").select_option("low")
    tab.locator("input").fill("")
    return tab


def assert_shows(page, choice, typed, rows):
    assert page.locator("select").input_value() == choice
    assert page.locator("input").input_value() == typed
    assert page.locator(".controls p").inner_text() == f"About {choice}"
    assert page.locator(".steps td").inner_text().strip() == choice
    assert page.locator(".picker .chart").evaluate("chart => chart.data[0].name") == choice
    assert page.locator(".table tbody tr:visible th").all_inner_texts() == rows


@pytest.mark.slow
def test_the_page_follows_the_controls_that_the_browser_restores(page):
    page.locator("select").select_option("high")
    page.locator("input").fill("u149")
    page.goto("about:blank")
    page.go_back()
    assert_shows(page, "high", "u149", ["U149"])

    page.locator("input").fill("free")
    page.locator(".table tbody tr:visible").click()
    page.go_back()
    page.go_forward()
    assert_shows(page, "free", "free", ["free"])


def point_in(chart, share):
    chart.scroll_into_view_if_needed()
    box = chart.locator(".nsewdrag").bounding_box()
    return box["x"] + share * box["width"], box["y"] + share * box["height"]


def zoom(page, chart):
    before = chart.evaluate(AXES)
    page.mouse.move(*point_in(chart, 0.2))
    page.mouse.down()
    page.mouse.move(*point_in(chart, 0.7), steps=2)
    page.mouse.up()
    page.wait_for_timeout(350)  # or the next press would count as a second click
    assert chart.evaluate(AXES) != before


def axes_after_double_click(page, chart):
    page.mouse.dblclick(*point_in(chart, 0.5))
    page.wait_for_timeout(350)
    return chart.evaluate(AXES)


@pytest.mark.slow
def test_a_double_click_restores_the_axes_of_the_choice_that_is_shown(page):
    chart = page.locator(".picker .chart")
    for name in ("high", "free"):
        zoom(page, chart)
        page.locator("select").select_option(name)
        intended = chart.evaluate(AXES)
        if SPANS[name]:
            assert intended[2:] == SPANS[name]
        assert axes_after_double_click(page, chart) == pytest.approx(intended)
        zoom(page, chart)
        assert axes_after_double_click(page, chart) == pytest.approx(intended)


@pytest.mark.slow
def test_a_double_click_restores_an_axis_of_names(page):
    chart = page.locator(".chart[data-part]")
    zoom(page, chart)
    first = axes_after_double_click(page, chart)
    assert first[2:] == [2.5, -0.5]
    assert axes_after_double_click(page, chart) == first


@pytest.mark.slow
def test_a_printed_table_has_its_heading_on_every_page(page):
    """A PDF holds glyphs and not letters, so the heading is found by its colour: red, above blue rows."""
    for part, colour in (("thead th", "#f00"), ("tbody th", "#00f")):
        page.locator(f".table {part}").evaluate_all("(cells, c) => cells.forEach(cell => cell.style.color = c)", colour)
    streams = re.findall(rb"/FlateDecode[^>]*>>\s*stream\n(.*?)\nendstream", page.pdf(format="A4"), re.DOTALL)
    contents = [zlib.decompress(stream) for stream in streams]

    def has_text(content, colour):
        return bool(re.search(colour + rb" rg(?:(?! rg).)*? T[jJ]", content, re.DOTALL))

    with_rows = [content for content in contents if has_text(content, b"0 0 1")]
    assert len(with_rows) >= 3
    assert all(has_text(content, b"1 0 0") for content in with_rows)


def labels_of(result):
    """The texts of the network picture, none of which may cover another."""
    figure = Figure(SIZE, layout="constrained")
    texts = ifmarket.plot_network(result, ax=figure.subplots()).texts
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in texts]  # without their pointers
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    return [text.get_text() for text in texts]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["three-bus", "two-zone"])
def test_a_small_network_names_every_bus_and_line(name):
    result = ifmarket.clear(ifmarket.load_scenario(name))
    assert {label.partition(":")[0] for label in labels_of(result)} == {*result.prices, *result.flows}


def test_a_large_network_names_its_congestion_and_extreme_prices(tmp_path):
    """A ring of 40 buses, where a pair of weak lines keeps the cheap unit from the load."""
    buses = [f"{k} {3 if k == 1 else 1} {100 if k == 21 else 0} 0 0 0 1 1 0 230 1 1.1 0.9" for k in range(1, 41)]
    ends = [(k, k % 40 + 1) for k in range(1, 41)] + [(10, 11)]
    lines = [f"{start} {end} 0 0.1 0 {10 if start == 10 else 0} 0 0 0 0 1 -360 360" for start, end in ends]
    tables = {
        "bus": buses,
        "gen": [f"{bus} 0 0 0 0 1 100 1 200 0" for bus in (1, 21)],
        "gencost": [f"2 0 0 2 {cost} 0" for cost in (10, 50)],
        "branch": lines,
    }
    case = "".join(f"mpc.{name} = [{';'.join(rows)}];\n" for name, rows in tables.items())
    (tmp_path / "ring.m").write_text(f"mpc.version = '2';\nmpc.baseMVA = 100;\n{case}")
    result = ifmarket.clear(ifmarket.import_matpower(tmp_path / "ring.m"))
    prices = result.prices.iloc[0]
    assert set(labels_of(result)) == {
        "L10, L41",
        f"10: {prices.min():.2f} (cheapest)",
        f"11: {prices.max():.2f} (dearest)",
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", ["73_ieee_rts__api", "118_ieee"])
def test_public_networks_name_each_congested_line_and_its_buses(case, data):
    scenario = ifmarket.import_matpower(data / "networks" / f"pglib_opf_case{case}.m")
    result = ifmarket.clear(scenario)
    full = scenario.lines[result.flows.iloc[0].abs() > scenario.lines["limit"] - 1e-5]
    prices = result.prices.iloc[0]
    wanted = {*full.index, *full["from_bus"], *full["to_bus"], prices.idxmin(), prices.idxmax()}
    assert {label.partition(":")[0] for label in labels_of(result)} == wanted
