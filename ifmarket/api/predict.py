"""What a fit expects of the periods to come."""

from dataclasses import dataclass, replace

import pandas as pd

from ifmarket import thresholds
from ifmarket.api.bid_results import Equilibrium
from ifmarket.caveats import collecting, warn
from ifmarket.context import Context
from ifmarket.forecast.expected import expected_prices
from ifmarket.forecast.price import PriceForecast, forecast_price
from ifmarket.forecast.replay import fit_table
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


def forecast_of(fitted: FittedMarket, context: Context) -> PriceForecast:
    """For the periods of forecast.csv, or without one for the last periods of the history."""
    warn_of_islands(fitted.scenario)
    horizon = Horizon.to_bid(fitted.scenario)
    if horizon.is_past:
        horizon = replayable(fitted.record).last(thresholds.RECENT_PERIODS)
        warn(f"There is no forecast.csv, so the results are for the last {len(horizon)} periods of the history.")
    forecast = forecast_price(fitted, horizon, context)
    if len(forecast.horizon.price_errors):
        return forecast
    fit = fit_table(fitted, forecast)  # no day could be predicted, so the errors of a replay must do
    errors = (fit["price"] - fit["modelled"]).dropna().to_numpy()
    return replace(forecast, horizon=replace(forecast.horizon, price_errors=errors))


def predict(fitted: FittedMarket, earlier_warnings: list[str], context: Context) -> Prediction:
    game = game_of(fitted)
    with collecting(earlier_warnings) as warnings:
        play = game.predict(fitted, forecast_of(fitted, context).horizon, context)
        play.tables["expected"] = expected_prices(fitted, play)
    return Prediction.of(play, warnings, game=game.name)
