"""Predicting the market under the steps game, from the offers that recent output reveals."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.games.schedules import with_schedules
from ifmarket.games.steps.curves import game_of, moves
from ifmarket.games.steps.equilibrium import StepGame
from ifmarket.games.steps.estimation.evidence import Curve
from ifmarket.games.steps.estimation.revealed import recency, revealed_offers
from ifmarket.history.limits import State
from ifmarket.history.record import Record, read_record, replayable, working_range
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import column_of, market_of, require_demand, require_served
from ifmarket.market.clearing import clear_market
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array
from ifmarket.regression import robust_line, weighted_quantile


@dataclass
class StepPredictor:
    """`costs` are by the number of the unit, at the mean driver prices. They leave the prediction as it is."""

    record: Record
    impacts: Array
    costs: Mapping[int, Curve] = field(default_factory=dict)

    name = "steps"

    @cached_property
    def _offers(self) -> list[Curve]:
        return revealed_offers(self.record, self.impacts)

    @cached_property
    def _running_offers(self) -> list[Curve]:
        return revealed_offers(self.record, self.impacts, when_running=True)

    def updated(self, scenario: Scenario) -> "StepPredictor":
        return StepPredictor(read_record(scenario, []), self.impacts)

    def with_costs(self, costs: Mapping[int, Curve]) -> "StepPredictor":
        other = copy(self)  # which keeps the offers that have been worked out
        other.costs = costs
        return other

    def predict(self, scenario: Scenario, table: pd.DataFrame, running: Array | None = None) -> Outcome:
        game = self.game(scenario, table, [], running)
        return clear_market(game.market, game.bids)

    def game(self, scenario: Scenario, table: pd.DataFrame, notes: list[str], running: Array | None = None) -> StepGame:
        """The game in the forecast, or in past periods. `running` tells which units run, as the history does."""
        is_past = running is None and table is not scenario.forecast
        is_past = is_past and bool(table.index.isin(self.record.market.periods).all())
        if is_past:
            game = self._replayed(scenario, table, notes, is_told=True)
        else:
            game = self._as_revealed(scenario, table, notes, running)
        require_demand(scenario, table, game.market)
        require_served(scenario, table, game.market)
        correction = self._own_correction(game) if is_past else self._correction(game, is_told=running is not None)
        return self._corrected(game, correction)

    def revealed(self, scenario: Scenario, table: pd.DataFrame) -> StepGame:
        """The game at the revealed offers, with no correction and no word of which units run.

        Each period stands alone, with storage as it ran, or as it is expected to.
        """
        game = self._as_revealed(scenario, table, [], None)
        if table is not scenario.forecast:
            return self.as_stored(game)
        return game.period_by_period(clear_market(game.market, game.bids).dispatch) if game.market.is_coupled else game

    def as_stored(self, game: StepGame) -> StepGame:
        """A game of past periods, each by itself, with storage as it ran."""
        game = game.period_by_period(
            self.record.market.by_unit(self.record.dispatch).reindex(game.table.index).to_numpy()
        )
        return replace(game, market=within_reach(game.market))

    def levels(self, scenario: Scenario, table: pd.DataFrame) -> Array:
        """Periods by units: how far the drivers take each revealed offer from its level at their means."""
        return moves(scenario, table, dict(enumerate(self._offers)), self.record.drivers.means)

    def with_idle_units(self, table: pd.DataFrame, notes: list[str]) -> StepGame:
        """Past periods in which any available unit may run. Under other conduct, one that was withheld comes in."""
        game = self._replayed(self.record.scenario, table, notes, is_told=False)
        return self._corrected(game, self._own_correction(game))

    def _corrected(self, game: StepGame, correction: Array) -> StepGame:
        """Storage follows the corrected prices by itself."""
        coupling, bids = game.market.coupling, game.bids
        is_bid = True if coupling is None else ~coupling.is_storage[bids.unit]
        return game.bidding(bids.alpha + correction[:, None] * is_bid)

    def _replayed(self, scenario: Scenario, table: pd.DataFrame, notes: list[str], *, is_told: bool) -> StepGame:
        """A unit whose reading is missing is taken to have run."""
        rows = self.record.market.periods.get_indexer(table.index)
        running = self.record.is_running[rows] | (self.record.state[rows] == State.UNREAD)
        game = self._as_revealed(scenario, table, notes, running if is_told else None)
        return replace(game, market=within_reach(game.market))

    def _as_revealed(
        self, scenario: Scenario, table: pd.DataFrame, notes: list[str], running: Array | None
    ) -> StepGame:
        """MW that a unit has never shown, and units that are not running, enter at the highest price."""
        record, offers = self.record, self._offers if running is None else self._running_offers
        market, minimum = self._market(scenario, table, notes, running), working_range(record)[0]
        game = game_of(scenario, table, market, offers, self.costs, record.drivers.means, minimum)
        bids = game.bids
        highest = np.maximum(bids.alpha.max(axis=1, keepdims=True), np.nanmax(record.price))
        alpha = np.where((np.diff(bids.unit, append=-1) != 0) & ~record.is_scheduled[bids.unit], highest, bids.alpha)
        if running is not None:
            alpha = np.where(
                (running | record.is_scheduled)[:, bids.unit],
                alpha,
                highest + thresholds.NARROWEST * record.typical_price,
            )
        return replace(game, bids=replace(bids, alpha=alpha))

    def _market(self, scenario: Scenario, table: pd.DataFrame, notes: list[str], running: Array | None) -> Market:
        """A minimum load is forced only on a unit that was never seen below it, and only where demand allows."""
        record, (minimum, maximum) = self.record, working_range(self.record)
        p_max = np.maximum(column_of(scenario.suppliers, "p_max", np.inf), maximum)
        market = market_of(scenario, table, notes, scenario.suppliers.assign(p_max=p_max))
        is_silent = (record.state == State.UNAVAILABLE).all(axis=0) & (record.market.upper > record.market.origins).any(
            axis=0
        )
        is_silent &= ~record.is_scheduled
        upper = np.where(is_silent, 0, market.upper)
        is_forced = ~((record.dispatch < minimum) & (record.state != State.UNAVAILABLE)).any(axis=0)
        is_on = ~is_silent & (True if running is None else running)
        lower = np.minimum(np.where(is_forced, market.lower, market.origins) * is_on, upper)
        lower = np.where((lower.sum(axis=1) > market.demand)[:, None], np.minimum(lower, 0), lower)
        market = replace(market, lower=np.where(record.is_scheduled, market.lower, lower), upper=upper)
        return with_schedules(record, scenario, table, market, notes).with_impacts(self.impacts)

    def _errors(self, game: StepGame) -> tuple[Array, Array, Array]:
        """For a game of past periods: their rows in the record, its prices, and how far the real ones lay above."""
        rows = self.record.market.periods.get_indexer(game.table.index)
        fitted = clear_market(game.market, game.bids).price
        return rows, fitted, self.record.price[rows] - fitted

    def _own_correction(self, game: StepGame) -> Array:
        """Past periods are moved together by their own median error."""
        errors = self._errors(self.as_stored(game))[2]
        return np.full(len(errors), np.nanmedian(errors) if np.isfinite(errors).any() else 0.0)

    def _correction(self, ahead: StepGame, *, is_told: bool) -> Array:
        """What to add to every offer in each period, going by the recent errors.

        The part of a predicted price that demand does not explain is damped as far as those errors ran against it.
        What is left of them moves the level of all prices.
        """
        record, past = self.record, replayable(self.record, [])
        past = past[-thresholds.CORRECTION_DAYS * record.periods_a_day :]
        game = self.as_stored(self._replayed(record.scenario, past, [], is_told=is_told))
        rows, fitted, errors = self._errors(game)
        weights = recency(record, rows, thresholds.DAMPING_HALF_LIFE_DAYS)
        level, slope = robust_line(game.market.demand, fitted, weights)
        unexplained = fitted - level - slope * game.market.demand
        damping = float(np.clip(robust_line(unexplained, errors, weights)[1], -1, 0))
        weights = recency(record, rows, thresholds.LEVEL_HALF_LIFE_DAYS)
        shift = weighted_quantile(errors - damping * unexplained, weights, 0.5)
        predicted = clear_market(ahead.market, ahead.bids).price
        return shift + damping * (predicted - level - slope * ahead.market.demand)


def within_reach(market: Market) -> Market:
    """Past demand was served, so where meters put it beyond the units' limits, it is brought back to them."""
    if len(market.network.buses) > 1 or market.demand_slope or not market.case.is_lossless:
        return market
    return replace(market, loads=np.clip(market.demand, *(limit.sum(axis=1) for limit in market.limits))[:, None])
