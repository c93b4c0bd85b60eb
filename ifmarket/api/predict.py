"""What a fit expects of the periods to come."""

from dataclasses import dataclass

import pandas as pd

from ifmarket import thresholds
from ifmarket.api.bid_results import Equilibrium
from ifmarket.caveats import collecting, warn
from ifmarket.context import Context
from ifmarket.forecast.expected import expected_prices
from ifmarket.forecast.testing import ensure_tested
from ifmarket.games.fitted import FittedMarket
from ifmarket.games.registry import game_of
from ifmarket.history.record import replayable
from ifmarket.market.assembly import warn_of_islands
from ifmarket.market.horizon import Horizon


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Prediction(Equilibrium):
    """The market if everyone acts as the fit says. `expected` has each period's price, with P10 and P90."""

    command = "predict"
    expected: pd.DataFrame


def periods_to_predict(fitted: FittedMarket) -> Horizon:
    """The forecast, or without one the last periods of the history."""
    warn_of_islands(fitted.scenario)
    if fitted.scenario.forecast is not None:
        return Horizon.to_bid(fitted.scenario)
    horizon = replayable(fitted.record).last(thresholds.RECENT_PERIODS)
    warn(f"There is no forecast.csv, so the results are for the last {len(horizon)} periods of the history.")
    return horizon


def predict(fitted: FittedMarket, earlier_warnings: list[str], context: Context) -> Prediction:
    game = game_of(fitted)
    with collecting(earlier_warnings) as warnings:
        play = game.predict(fitted, periods_to_predict(fitted), context)
        ensure_tested(fitted, context)
        play.tables["expected"] = expected_prices(fitted, play)
    return Prediction.of(play, warnings, game=game.name)
