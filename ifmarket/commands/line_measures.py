"""Market power under the paper's game, in which every owner is taken to use all that it has."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket.commands.step_measures import Screen
from ifmarket.games.lines.estimation.history import History
from ifmarket.games.lines.estimation.sensitivity import SLOPE_FACTORS
from ifmarket.games.lines.known_costs import Game
from ifmarket.games.lines.prediction import LinePredictor
from ifmarket.games.lines.stage import past_bids
from ifmarket.history.limits import State
from ifmarket.market.clearing import clear_market
from ifmarket.market.state import Outcome
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import Solver


def line_measures(
    predictor: LinePredictor,
    sensitivity: pd.DataFrame,
    table: pd.DataFrame,
    exceeds: Screen,
    solver: Solver | None,
    executor: Executor | None,
    notes: list[str],
) -> dict[str, Array]:
    history = predictor.record
    rows = history.market.periods.get_indexer(table.index)
    game = predictor.game(history.scenario, table, notes)
    conduct, impact = _screen(history, game, rows, exceeds)
    return _with_ranges(predictor, sensitivity, game, rows, solver, executor) | {
        "conduct_periods": conduct,
        "impact_periods": impact,
    }


def _with_ranges(
    predictor: LinePredictor,
    sensitivity: pd.DataFrame,
    game: Game,
    rows: Array,
    solver: Solver | None,
    executor: Executor | None,
) -> dict[str, Array]:
    """The measures that rest on costs, each with its range over the intervals and over the sensitivity."""
    history, table = predictor.record, predictor.costs
    # A unit with only bounds has a stand-in. Its ends are those bounds, or the stand-in where a bound is missing.
    level = table["cost"].fillna(pd.Series(game.costs.mean(axis=0), table.index))

    def at(levels: pd.Series, game: Game = game) -> tuple[Game, Outcome]:
        shift = (levels - level).fillna(0).to_numpy()
        market = replace(game.market, beta=game.market.beta * SLOPE_FACTORS.get(str(levels.name), 1))
        other = replace(game, market=market, costs=game.costs + shift)
        return other, clear_market(market, other.costs, solver, executor)

    def crossed(other: Game, outcome: Outcome) -> tuple[Game, Outcome]:
        """What each unit would sell with its own cost at one end, and the price at the other."""
        market = other.market
        output = (outcome.unit_value - other.costs) / np.maximum(market.beta, 1e-12)
        return other, replace(outcome, dispatch=np.clip(output, *market.limits))

    cheapest, dearest = _released(history, table, game, rows)
    low, high = at(table["cost_low"], cheapest), at(table["cost_high"].where(table["cost_low"].notna()), dearest)
    cases = {
        "": [crossed(low[0], high[1]), crossed(high[0], low[1])],
        "_sensitivity": (at(levels) for _, levels in sensitivity.items()),
    }
    central = _against_competition(history, rows, *at(level))
    others = {kind: [_against_competition(history, rows, *case) for case in group] for kind, group in cases.items()}
    measures = {}
    for name, value in central.items():
        measures[name] = value
        for kind, readings in others.items():
            values = np.array([value, *(reading[name] for reading in readings)])
            measures |= {f"{name}{kind}_low": values.min(axis=0), f"{name}{kind}_high": values.max(axis=0)}
    return measures


def _released(history: History, table: pd.DataFrame, game: Game, rows: Array) -> tuple[Game, Game]:
    """A unit with only an upper bound is held at its past output. Here it bids as the cheapest, or at that bound."""
    is_held, past = (table["cost_low"].isna() & table["cost_high"].notna()).to_numpy(), history.market
    capacity = np.fmin(past.upper[rows], np.fmax.reduce(history.dispatch))
    lower = np.where(is_held, np.minimum(game.market.lower, past.lower[rows]), game.market.lower)
    upper = np.where(is_held, np.fmax(game.market.upper, capacity), game.market.upper)
    market = replace(game.market, lower=lower, upper=upper)
    known = game.costs[:, game.is_known].mean(axis=1, keepdims=True)
    ends = min(game.costs.min(), 0), table["cost_high"].to_numpy() + known - known.mean()
    cheapest, dearest = (replace(game, market=market, costs=np.where(is_held, end, game.costs)) for end in ends)
    return cheapest, dearest


def _against_competition(history: History, rows: Array, game: Game, competitive: Outcome) -> dict[str, Array]:
    """The measures that rest on costs. A markup is the mean over the periods in which the unit was marginal."""
    market, price, dispatch = game.market, history.price[rows], history.dispatch[rows]
    markups = history.unit_price[rows] - market.beta * dispatch - game.costs
    is_shown = (history.state[rows] == State.MARGINAL) & game.is_known & ~np.isnan(markups)
    withheld = np.nan_to_num(competitive.dispatch - dispatch).mean(axis=0) @ market.holdings
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "competitive_price": competitive.price,
            "lerner": np.where(price > 0, 1 - competitive.price / price, np.nan),
            "markup": markups.sum(axis=0, where=is_shown) @ market.holdings / (is_shown.sum(axis=0) @ market.holdings),
            "withheld": np.where(game.is_known @ market.holdings, withheld, np.nan),
        }


def _screen(history: History, game: Game, rows: Array, exceeds: Screen) -> tuple[Array, Array]:
    """For each owner, the periods in which it fails the conduct screen, and those in which it fails both."""
    market, bids = game.market, past_bids(history, game)
    # A unit that held back bid at least the price at which it did so.
    could_sell_more = np.isin(history.state[rows], [State.MARGINAL, State.OFF, State.AT_MINIMUM]) & (
        market.upper > market.lower
    )
    fails = (exceeds("conduct", history.bids[rows], game.costs) & could_sell_more & game.is_known) @ market.holdings > 0
    impact, as_bid = np.zeros(len(market.owners), int), clear_market(market, bids)
    for owner in np.flatnonzero(fails.any(axis=0)):
        periods = np.flatnonzero(fails[:, owner])
        at_cost = np.where(market.owner == owner, game.costs, bids)[periods]
        mitigated = clear_market(market.take(periods), at_cost, near=as_bid.take(periods))
        impact[owner] = exceeds("impact", as_bid.price[periods], mitigated.price).sum()
    return fails.sum(axis=0), impact
