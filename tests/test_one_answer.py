"""The terminal, the page and the files of a run all say the same."""

import re
from html import unescape

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ifmarket
from ifmarket.inputs.money import amount
from tests.public_data import before_last_day, load
from tests.step_markets import step_market

pytestmark = pytest.mark.slow
NUMBER = r"-?\d[\d,]*(?:\.\d+)?"
OWNERS = {"south-australia": "TIPSCO", "rts-plexos": "plant313", "new-york-city": "Astoria 3", "spain": "fossil gas"}


def figures_in(expected):
    """Each way in which the table's means, or its highest markup, may be written."""
    values = [*expected.mean(), expected["markup"].max(), len(expected)]
    values.append(expected["profit"].mean() - expected["profit_at_cost"].mean())
    return {text for value in values for text in (amount(value), amount(abs(value)), f"{value:,.0f}")}


def check_one_answer(ran):
    expected, outlook = ran.table("expected"), ran.table("outlook")
    assert_allclose(
        outlook.iloc[0][["price", "output", "profit", "profit_p10", "profit_p90"]],
        expected[["price", "mw", "profit", "profit_p10", "profit_p90"]].mean(),
    )
    for name in ("price", "profit"):
        assert expected[name].between(expected[f"{name}_p10"], expected[f"{name}_p90"]).all()
    sentences = [
        line for line in ran.printed.splitlines() if re.match("Expect a|That earns|.* should offer (up|[0-9])", line)
    ]
    page = unescape((ran.folder / "report.html").read_text("utf-8"))
    cards = re.findall(r"<dt>(Expected[^<]*|Gain over[^<]*)</dt>(.*?)</div>", page, re.DOTALL)
    assert len(sentences) >= 2 and len(cards) == 3
    text = re.sub(
        r"<[^>]*>|P[19]0|^.* should offer",
        " ",
        "\n".join([*sentences, *(card for _, card in cards)]),
        flags=re.MULTILINE,
    )
    shown = {number.rstrip(",") for number in re.findall(NUMBER, text)}
    assert {amount(expected["price"].mean()), amount(expected["profit"].mean())} <= shown <= figures_in(expected)


@pytest.mark.parametrize("name", OWNERS)
def test_public_markets_go_from_files_to_one_answer(data, cli, name):
    before_last_day(load(data, name)).save("market")
    check_one_answer(cli("run", "market", "--supplier", OWNERS[name]))
    at_cost = cli(
        "run", "market", "--supplier", OWNERS[name], "--estimate", "out", "--set", "offers.max_markup=0", out="at-cost"
    )
    assert at_cost.table("market")["price"].mean() == pytest.approx(at_cost.table("expected")["price"].mean(), rel=0.03)


@pytest.mark.parametrize("settings", [[], ["--set", "offers.max_markup=1"]], ids=["bids", "curve"])
@pytest.mark.parametrize(("name", "supplier"), [("paper-3", "S1"), ("three-bus", "N1")])
def test_the_papers_game_gives_one_answer(cli, name, supplier, settings):
    ran = cli("run", name, "--supplier", supplier, *settings)
    check_one_answer(ran)
    assert_allclose(ran.table("market")["price"], ran.table("expected")["price"], rtol=0.01)
    assert set(ran.table("market")["status"]) == {"advised" if settings else "equilibrium"}
    assert (ran.folder / "equilibrium_market.csv").exists() == bool(settings)


@pytest.fixture(scope="module")
def tomorrow():
    return before_last_day(step_market(1, days=12, size=3).scenario)


@pytest.fixture(scope="module")
def advised(tomorrow):
    return ifmarket.run(tomorrow, supplier="Full")


def test_the_saved_market_is_the_one_under_the_advised_offers(tomorrow, advised):
    tables, units = advised.tables(), tomorrow.units_of("Full")
    offers = advised.offers.join(tables["market"]["price"].rename("cleared"))
    surely, possibly = (
        offers["mw"].where(offers["price"] < offers["cleared"] + gap, 0).groupby(level=0).sum() for gap in (-1e-6, 1e-6)
    )
    assert tables["dispatch"][units].sum(axis=1).between(surely - 1e-6, possibly + 1e-6).all()
    means = advised.expected.mean()
    assert tables["market"]["price"].mean() == pytest.approx(means["price"], rel=0.01)
    assert means["profit_p10"] < tables["profits"][units].sum(axis=1).mean() < means["profit_p90"]
    assert tables["equilibrium_market"] is advised.equilibrium.market


def test_a_status_says_only_what_was_computed(tomorrow, advised):
    for result, status in ((advised.advised, "advised"), (advised.equilibrium, "predicted")):
        assert set(result.market["status"]) == {status}
        assert not result.market["regret_proven"].any() and result.market["regret"].isna().all()
    at_costs = ifmarket.equilibrium(tomorrow, costs=advised.estimate).market
    assert set(at_costs["status"]) == {"equilibrium"} and at_costs["regret_proven"].all()


def test_the_profit_band_widens_with_the_uncertainty_of_the_price():
    paper = ifmarket.load_scenario("paper-5")
    widths = []
    for noise in (0.0, 0.1):
        history = ifmarket.simulate(paper, periods=96, noise=noise).replace(bids=None)
        result = ifmarket.run(history, supplier="S1", game="lines")
        expected, own = result.expected, paper.suppliers.loc["S1"]
        cost = own["theta1"] + own["theta2"] * paper.forecast["fuel_price"]
        for end in ("p10", "p90"):  # by hand: the bid line says what is sold at that price
            mw = (expected[f"price_{end}"] - result.equilibrium.bids["S1"]) / own["beta"]
            assert_allclose(
                expected[f"profit_{end}"],
                (expected[f"price_{end}"] - cost - own["beta"] * mw / 2) * mw,
                rtol=0.01,
                atol=0.05,
            )
        widths.append((expected["profit_p90"] - expected["profit_p10"]).mean())
    assert widths[1] > 10 + widths[0]


def test_rivals_that_repeat_their_bids_give_the_last_days_price():
    market = step_market(2, days=8, size=3, shares={"A": 0, "B": 0, "C": 0, "D": 0}).scenario
    small = pd.DataFrame({"owner": "Small", "p_max": 1.0, "theta1": 0.0}, pd.Index(["Small"], name="supplier"))
    market = market.replace(suppliers=pd.concat([market.suppliers, small]), dispatch=market.dispatch.assign(Small=1.0))
    last = market.market[-24:]
    again = market.replace(
        forecast=last.drop(columns="price").shift(24, freq="h"), settings={"offers": {"max_markup": 0}}
    )
    outlook = ifmarket.run(again, supplier="Small").outlook
    assert outlook.at["rivals repeat their past bids", "price"] == pytest.approx(last["price"].mean(), rel=0.002)


def test_a_bid_far_from_cost_is_explained(data):
    result = ifmarket.run(load(data, "south-australia"))
    table = next(iter(result.views().values()))
    far = table[table["bid"] > 2 * table["cost_ahead"]]
    assert len(far) and far["note"].str.contains("its bid is").all()
    assert "is not a markup" in result.report()
