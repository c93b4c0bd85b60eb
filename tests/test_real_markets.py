import numpy as np
import pandas as pd

import ifmarket
from ifmarket.estimation.lines.history import offered_lines
from ifmarket.market.assembly import market_of


def test_the_main_job_on_south_australia(data, cli):
    ran = cli("run", data / "south-australia")
    costs = ran.table("costs")
    levels = costs[costs["status"] == "level-only"]
    assert 14 <= len(levels) <= 18
    assert costs["theta2"].isna().all()
    assert levels["cost"].between(30, 160).all()
    assert costs.drop(levels.index)["cost"].isna().all()
    assert costs["note"].notna().all()
    assert (costs["beta_source"] == "assumed").all()
    assert len(ran.table("bids")) == 24
    # Without contracts or imports the game overshoots the real prices, and must say so.
    assert "Trust: low" in ran.printed


def test_the_backtest_on_south_australia(data):
    scores = ifmarket.backtest(ifmarket.load_scenario(data / "south-australia")).scores
    assert scores.at["ifmarket", "price_mae"] < 12.5
    assert scores.at["ifmarket", "dispatch_mae"] < 6.8
    np.testing.assert_allclose(scores.loc[["yesterday", "regression-2d"], "price_mae"], [18.17, 12.54], atol=0.05)


def test_lines_fitted_to_real_offers_give_the_cleared_output(data):
    scenario = ifmarket.load_scenario(data / "nem-offers", region="NSW1")
    market = market_of(scenario, scenario.market, [])
    lines = offered_lines(scenario, market)
    is_fitted = ~np.isnan(lines.beta)
    output = np.clip(
        (scenario.market[["price"]].to_numpy() - lines.bids(lines.beta)) / lines.beta, lines.lower, lines.upper
    )
    misses = (pd.DataFrame(output, market.periods, market.units) - scenario.dispatch).abs().loc[:, is_fitted]
    assert is_fitted.sum() >= 5
    assert misses.stack().median() < 0.1 * scenario.dispatch.loc[:, is_fitted].mean(axis=None)
