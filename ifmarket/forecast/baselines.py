"""What a prediction is compared with: rules of thumb, and other conduct at the same costs."""

from dataclasses import replace

import numpy as np

from ifmarket.forecast.predictor import Day, Predictor
from ifmarket.games.lines.equilibrium.response import best_response
from ifmarket.games.lines.estimation.history import History
from ifmarket.games.lines.prediction import LinePredictor
from ifmarket.games.steps.equilibrium import StepGame
from ifmarket.games.steps.estimation.fit import rough_costs
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.limits import State
from ifmarket.history.record import Record
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array
from ifmarket.regression import robust_line
from ifmarket.solvers.catalog import Solver

Prediction = tuple[Array, Array]  # price and dispatch


def rules_of_thumb(record: Record, rows: Array) -> dict[str, Prediction]:
    """Yesterday again; price on demand over the last days; and output in proportion to the running capacity."""
    day, total = record.day[rows[0]], record.dispatch.sum(axis=1)
    no_price, no_dispatch = np.full(len(rows), np.nan), np.full(record.dispatch[rows].shape, np.nan)
    today, yesterday = np.flatnonzero(record.day == day), np.flatnonzero(record.day == day - 1)
    same_time = yesterday[np.clip(rows - today[0] - max(len(today) - len(yesterday), 0), 0, len(yesterday) - 1)]
    predictions = {"yesterday": (record.price[same_time], record.dispatch[same_time])}
    for span in (2, 7):
        recent = np.flatnonzero((record.day >= day - span) & (record.day < day) & ~np.isnan(record.price + total))
        line = robust_line(total[recent], record.price[recent], np.ones(len(recent))) if len(recent) else (np.nan, 0)
        predictions[f"regression-{span}d"] = line[0] + line[1] * total[rows], no_dispatch
    capacity = column_of(record.scenario.suppliers, "p_max")
    capacity = np.where(np.isfinite(capacity), capacity, np.fmax.reduce(record.dispatch[: today[0]], initial=1e-9))
    running = capacity * record.is_running[rows]
    predictions["pro-rata"] = no_price, running * (total[rows] / np.maximum(running.sum(axis=1), 1e-300))[:, None]
    return predictions


def other_conduct(predictor: Predictor, day: Day) -> dict[str, Prediction]:
    """Everyone bids its cost; and, after Wen and David, each owner answers its rivals' mean bids."""
    outcomes = _of_lines(predictor, day) if isinstance(predictor, LinePredictor) else _of_steps(predictor, day)
    return {name: (one.price, one.dispatch) for name, one in zip(("competitive", "wen-david"), outcomes, strict=True)}


def _of_lines(predictor: LinePredictor, day: Day) -> tuple[Outcome, Outcome]:
    game = predictor.game(day.scenario, day.table, [], day.running)
    answers = against_means(game.market, game.costs, mean_bids(predictor.record))
    return clear_market(game.market, game.costs), clear_market(game.market, answers)


def _of_steps(predictor: StepPredictor, day: Day) -> tuple[Outcome, Outcome]:
    """The answer to rivals' steps is a markup by their mean slope."""
    record = predictor.record
    game = predictor.with_costs(rough_costs(record, predictor.impacts)).game(day.scenario, day.table, [], day.running)
    market, bids = game.market, game.bids
    is_running = day.running[:, bids.unit]
    at_cost = replace(bids, alpha=np.where(is_running, game.at_cost.alpha, np.maximum(game.at_cost.alpha, bids.alpha)))
    impacts = full_impacts(game, record.price)
    return clear_market(market.with_impacts(0 * impacts), at_cost), clear_market(market.with_impacts(impacts), at_cost)


def full_impacts(game: StepGame, prices: Array) -> Array:
    """The impact that each owner could act on: one over its rivals' mean slope, in the usual range of these prices."""
    market, bids = game.market, game.bids
    low, high = np.nanquantile(prices, [0.05, 0.95])
    flat = np.where((bids.alpha >= low) & (bids.alpha <= high), bids.upper - bids.origins, 0)
    is_sloped = ~bids.is_step & (bids.beta > 0)
    least, most = (
        np.clip((price - bids.alpha) / np.where(is_sloped, bids.beta, 1), bids.lower, bids.upper)
        for price in (low, high)
    )
    mw = bids.totals(np.where(is_sloped, most - least, flat)).mean(axis=0) @ market.holdings
    response = market.demand_slope + (mw.sum() - mw) / max(high - low, 1e-9)
    return np.divide(1, response, out=np.zeros(len(mw)), where=response > 0)


def mean_bids(history: History) -> Array:
    """NaN for a unit whose bid was never seen."""
    bids = history.bids
    is_seen = (history.state == State.MARGINAL) & ~np.isnan(bids)
    return np.where(is_seen.any(axis=0), bids.sum(axis=0, where=is_seen) / np.maximum(is_seen.sum(axis=0), 1), np.nan)


def against_means(market: Market, costs: Array, means: Array, solver: Solver | None = None) -> Array:
    expected = np.where(np.isnan(means), np.clip(costs, market.alpha_min, market.alpha_max), means)
    bids = expected.copy()
    for owner in range(len(market.owners)):
        own = market.owner == owner
        bids[:, own] = best_response(market, owner, costs, expected, solver)[0][:, own]
    return bids
