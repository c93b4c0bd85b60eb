import numpy as np
import pandas as pd
import pytest

import ifmarket
from ifmarket.games.lines.estimation.history import offered_lines
from ifmarket.market.assembly import market_of
from ifmarket.market.horizon import Horizon
from tests.public_data import cost_scores, load


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rts-plexos-network", "assume-flexable with offers"])
def test_costs_that_others_simulated(data, name):
    scores = cost_scores(data, name, ifmarket.estimate(load(data, name)))
    assert scores.close >= max(25, 0.85 * scores.costed)
    assert scores.median_error <= 0.01
    assert scores.held >= 0.85
    assert scores.median_width < 0.1
    assert scores.markup <= 0.01
    if "offers" in name:
        assert scores.gas_heat_rate_error <= 0.02


@pytest.mark.slow
def test_the_main_job_on_south_australia(data, cli):
    ran = cli("run", data / "south-australia", "--supplier", "TIPSCO")
    costs, fit = ran.table("costs"), ran.table("fit")
    assert ran.summary["game"] == "steps"
    assert costs["marginal_cost"].dropna().between(50, 150).all()
    assert costs["theta2"].isna().all()
    assert costs["note"].notna().all()
    assert ran.table("conduct").at["TIPSCO", "impact"] == 0
    assert (fit["modelled"] - fit["price"]).abs().mean() < 0.15 * fit["price"].mean()
    assert ran.table("equilibrium_market")["price"].mean() == pytest.approx(fit["price"][-24:].mean(), rel=0.15)
    # The model misses this market by too much for a markup to be advised.
    assert "should offer its cost" in ran.printed
    assert ran.table("offers")["price"].max() <= ran.table("steps")["cost"].max() + 0.01


@pytest.mark.slow
def test_the_papers_game_overshoots_south_australia_and_says_so(data):
    month = load(data, "south-australia")
    week = month.replace(**{name: month.tables[name][-168:] for name in ("market", "dispatch")})
    assert ifmarket.run(week, game="lines").trust.level == "low"


@pytest.mark.slow
def test_the_backtest_beats_the_simple_baselines(data):
    scores = ifmarket.backtest(load(data, "south-australia")).scores
    assert scores.at["ifmarket-day-ahead", "price_mae"] <= 12.4
    assert scores.at["ifmarket-gate-closure", "price_mae"] < scores.at["yesterday", "price_mae"]
    assert (scores.loc["ifmarket"] < scores.drop(["ifmarket", "ifmarket-day-ahead"]).min()).all()


def test_lines_fitted_to_real_offers_give_the_cleared_output(data):
    scenario = ifmarket.load_scenario(data / "nem-offers", region="NSW1")
    market = market_of(Horizon.history(scenario))
    lines = offered_lines(scenario, market)
    is_fitted = ~np.isnan(lines.beta)
    output = np.clip(
        (scenario.market[["price"]].to_numpy() - lines.bids(lines.beta)) / lines.beta, lines.lower, lines.upper
    )
    misses = (pd.DataFrame(output, market.periods, market.units) - scenario.dispatch).abs().loc[:, is_fitted]
    assert is_fitted.sum() >= 5
    assert misses.stack().median() < 0.1 * scenario.dispatch.loc[:, is_fitted].mean(axis=None)
