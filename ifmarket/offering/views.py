"""What each game expects of an owner's rivals, and how uncertain that is."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.games.lines.known_costs import Game
from ifmarket.games.steps.equilibrium import StepGame, offered_steps
from ifmarket.games.steps.estimation.units import published_offers
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.record import Record, replayable, working_range
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import coupling_of
from ifmarket.market.calendar import minutes_of_day
from ifmarket.market.clearing import clear_market
from ifmarket.market.losses import owner_factors, unit_factors
from ifmarket.market.offers import Offers
from ifmarket.models.data import Array
from ifmarket.offering.position import Position, Ramps
from ifmarket.offering.rules import Rules
from ifmarket.offering.scenarios import Past, demand_errors
from ifmarket.offering.strategy import Uncertainty


def with_price_limits(rules: Rules, prices: Array, notes: list[str]) -> Rules:
    """A floor or a cap that the settings leave open is taken from these past prices."""
    if np.isinf(rules.price_cap):
        rules = replace(rules, price_cap=thresholds.ASSUMED_CAP * float(np.nanmax(np.abs(prices))))
        notes.append(f"price_cap is not set, so no offer is above {rules.price_cap:.4g}. Set it to your market's.")
    if np.isinf(rules.price_floor):
        rules = replace(rules, price_floor=min(0.0, float(np.nanmin(prices)), rules.price_cap - 1))
    return replace(rules, price_tick=rules.price_tick or thresholds.CENT)


def under_lines(
    scenario: Scenario, game: Game, bids: Array, own: Array, price_errors: Array
) -> tuple[Position, Uncertainty]:
    market = game.market
    costs, offers = Offers.of_lines(market, game.costs), Offers.of_lines(market, bids)
    position = Position(market, own, costs, offers, 0 * market.beta, *_loss_factors(scenario, own))
    return position, Uncertainty(demand_errors(scenario, game.table, market.demand), _quantiles(price_errors))


def under_steps(
    predictor: StepPredictor, scenario: Scenario, table: pd.DataFrame, own: Array, price_errors: Array
) -> tuple[Position, Uncertainty]:
    """At a single price, the rivals' recent misses in MW take the place of the predictor's correction."""
    record, game = predictor.record, predictor.revealed(scenario, table)
    demand, ramps = demand_errors(scenario, table, game.market.demand), _ramps(predictor, scenario, table, own)
    recent = replayable(record, [])
    recent = recent[recent.index.isin(record.market.periods[~np.isnan(record.dispatch.sum(axis=1))])]
    recent = recent[-(thresholds.SCENARIO_DAYS + thresholds.SHRINK_DAYS) * record.periods_a_day :]
    if recent.empty or not game.market.is_pool:
        uncertainty = Uncertainty(demand, _quantiles(price_errors), _miss(price_errors, record))
        stored = game.market.upper  # storage is held there already
        game = predictor.game(scenario, table, []).period_by_period(stored)
        return replace(_position(predictor, game, own), ramps=ramps), uncertainty
    rows = record.market.periods.get_indexer(recent.index)
    past_game = predictor.revealed(scenario, recent)
    position = _position(predictor, past_game, own)
    missed = position.missed(record.price[rows], record.dispatch[rows])
    published = published_offers(record)
    if published is not None:
        # They serve only if they cover the rivals that ran.
        is_offered = published.totals(published.sizes)[rows] > 0
        published = (
            None
            if (record.is_running[rows] & ~is_offered & ~own).any(axis=1).mean() > thresholds.OFTEN
            else published.take(rows)
        )
    minute = minutes_of_day(
        recent.index.append(table.index), np.append(rows, len(record.day) + np.arange(len(table))), record.periods_a_day
    )
    errors = record.price[rows] - clear_market(position.market, past_game.bids).price
    miss = 0.0 if published else _miss(errors[-thresholds.TESTED_DAYS * record.periods_a_day :], record)
    if ramps is not None and (coupling := coupling_of(scenario, recent.index)):
        position = replace(position, ramps=Ramps(coupling, record.dispatch[rows]))
    past = Past(position, record.day[rows], minute[: len(rows)], missed, published, predictor.levels(scenario, recent))
    uncertainty = Uncertainty(demand, np.zeros(1), miss, past, minute[len(rows) :], predictor.levels(scenario, table))
    return replace(_position(predictor, game, own), ramps=ramps), uncertainty


def _ramps(predictor: StepPredictor, scenario: Scenario, table: pd.DataFrame, own: Array) -> Ramps | None:
    coupling = coupling_of(scenario, table.index)
    if coupling is None or not coupling.is_ramped[own].any():
        return None
    game = predictor.game(scenario, table, []).bidding_cost(own)
    market = game.market.with_impacts(game.market.impacts * (own @ game.market.holdings == 0))
    return Ramps(coupling, clear_market(market, game.bids).dispatch)


def _position(predictor: StepPredictor, game: StepGame, own: Array) -> Position:
    has_markups = game.market.impacts[game.market.owner[~own]].any()
    offers = offered_steps(game, clear_market(game.market, game.bids)) if has_markups else game.bids
    minimum, factors = working_range(predictor.record)[0], _loss_factors(predictor.record.scenario, own)
    return Position(game.market, own, game.at_cost, offers, minimum, *factors)


def _loss_factors(scenario: Scenario, own: Array) -> tuple[Array, float]:
    return unit_factors(scenario).to_numpy(), float(owner_factors(scenario)[scenario.owners[own].iloc[0]])


def _miss(errors: Array, record: Record) -> float:
    errors = np.abs(errors[np.isfinite(errors)])
    return float(errors.mean() / record.typical_price) if len(errors) else 0.0


def _quantiles(errors: Array) -> Array:
    errors = errors[np.isfinite(errors)]
    levels = (np.arange(thresholds.SCENARIO_DAYS) + 0.5) / thresholds.SCENARIO_DAYS
    return np.quantile(errors, levels) if len(errors) else np.zeros(1)
