"""`backtest --supplier`: what each day's advised offers would have earned."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.commands.advice import fleet_of, units_to_offer, with_own_costs
from ifmarket.errors import InputError
from ifmarket.forecast.predictor import Day, Predictor
from ifmarket.games.lines.equilibrium.nash import find_equilibrium
from ifmarket.games.lines.prediction import LinePredictor
from ifmarket.games.steps.estimation.findings import curves_of
from ifmarket.history.record import Record
from ifmarket.market.assembly import grid_of
from ifmarket.market.losses import to_node
from ifmarket.market.offers import Offers
from ifmarket.market.step_offers import with_offers
from ifmarket.models.data import Array
from ifmarket.offering import views
from ifmarket.offering.position import Position
from ifmarket.offering.replay import Replay
from ifmarket.offering.rules import Rules
from ifmarket.offering.strategy import Uncertainty, best_offers

WAYS = ["at_cost", "as_offered", "advised", "hindsight"]


@dataclass(frozen=True)
class Bidder:
    """Whose offers are tested. `real` is everyone's real bids in each period of the history, if they are known."""

    supplier: str
    demand_error: float
    real: Offers | None


def real_bids(past: Record, offers: pd.DataFrame | None) -> Offers | None:
    scenario, market = past.scenario, past.market
    if offers is None and scenario.bids is None:
        return None
    bids = grid_of(scenario.bids, market.periods, list(market.units))
    market = replace(market, beta=np.nan_to_num(market.beta))
    return Offers.of_lines(market, bids) if offers is None else with_offers(market, offers, bids)[1]


def profits_of_day(
    past: Record, day: Day, predictor: Predictor, bidder: Bidder, options: Mapping[str, Any]
) -> pd.DataFrame:
    """Each period's profit in each of the four ways, and the share of the markups that was kept."""
    rows, real_demand = day.rows, day.table["demand"].to_numpy()
    error = np.random.default_rng([options["seed"], rows[0]]).normal(0, bidder.demand_error, len(rows))
    demand = real_demand * (1 + error)
    day = day.with_forecast(demand=demand, demand_sd=bidder.demand_error * np.abs(demand))
    rules = views.with_price_limits(Rules.of(past.scenario.settings), predictor.record.price, [])
    position, uncertainty = _view(day, predictor, bidder.supplier, options)
    strategy = best_offers(position, uncertainty, rules)
    real = _as_it_was(position, past, rows, real_demand, bidder.real)
    replay = Replay(real, rules.price_floor, rules.price_cap)
    profits = {
        "at_cost": replay.at_cost,
        "as_offered": replay.profits(past.price[rows], past.dispatch[rows] @ position.own),
        "advised": replay.earned(to_node(past.scenario, strategy.offers)),
        "hindsight": replay.in_hindsight(),
    }
    return pd.DataFrame(profits, day.table.index).assign(markup_kept=strategy.share)


def _as_it_was(position: Position, past: Record, rows: Array, demand: Array, real: Offers | None) -> Position:
    """The position with the rivals' real offers, and with the demand that all the offers had to serve."""
    rivals, dispatch = ~position.own, past.dispatch[rows]
    if real is None:  # the fitted offers, moved to pass through what happened
        offers, unoffered = position.offers, position.missed(past.price[rows], dispatch)
    else:  # wind and storage that made no offers did what they did
        offers = real.take(rows)
        is_silent = past.is_scheduled & (offers.totals(1.0 * np.isnan(offers.alpha)) > 0)
        unoffered = (dispatch * (is_silent & rivals)).sum(axis=1)
    return replace(position, market=replace(position.market, loads=(demand - unoffered)[:, None]), offers=offers)


def _view(day: Day, predictor: Predictor, supplier: str, options: Mapping[str, Any]) -> tuple[Position, Uncertainty]:
    scenario, names = day.scenario, day.scenario.suppliers.index
    units = fleet_of(scenario, supplier)
    if isinstance(predictor, LinePredictor):
        predictor = replace(predictor, costs=with_own_costs(predictor.record, predictor.costs, units))
        game = predictor.game(scenario, day.table, [])
        own = names.isin(units_to_offer(predictor.costs, units, None, []))
        return views.under_lines(scenario, game, find_equilibrium(game.market, game.costs).bids, own, np.zeros(1))
    curves = curves_of(predictor.record, options, names.isin(units))
    if not curves:
        raise InputError(f"The history gives no cost for {supplier}. Give theta1 in suppliers.csv.")
    own = np.isin(np.arange(len(names)), list(curves))
    return views.under_steps(predictor.with_costs(curves), scenario, day.table, own, np.zeros(1))


def share_won(days: pd.DataFrame) -> tuple[float, float, float]:
    """Of the gain between bidding at cost and hindsight, with a 95% interval from resampling the days."""
    won, possible = ((days[way] - days["at_cost"]).to_numpy() for way in ("advised", "hindsight"))
    if possible.sum() <= thresholds.EXACT * days["at_cost"].abs().sum():
        return np.nan, np.nan, np.nan
    weights: Array = np.random.default_rng(0).exponential(size=(1000, len(days)))
    low, high = np.quantile(weights @ won / (weights @ possible), [0.025, 0.975])
    return float(won.sum() / possible.sum()), float(low), float(high)
