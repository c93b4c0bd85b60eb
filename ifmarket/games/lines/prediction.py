"""Predicting the market under the paper's game: the equilibrium at the estimated costs."""

from dataclasses import dataclass, replace

import pandas as pd

from ifmarket.games.lines.equilibrium.nash import find_equilibrium
from ifmarket.games.lines.estimation.history import History, read_history
from ifmarket.games.lines.known_costs import Game
from ifmarket.games.lines.stage import fitted_game
from ifmarket.history.record import working_range
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.clearing import clear_market
from ifmarket.market.state import Outcome
from ifmarket.models.data import Array


@dataclass(frozen=True)
class LinePredictor:
    """`costs` is a table like costs.csv. Unless it `checks_regret`, bids only meet the first-order conditions."""

    record: History
    costs: pd.DataFrame
    checks_regret: bool = True

    name = "lines"

    def updated(self, scenario: Scenario) -> "LinePredictor":
        return replace(self, record=read_history(scenario, []))

    def game(self, scenario: Scenario, table: pd.DataFrame, notes: list[str], running: Array | None = None) -> Game:
        return fitted_game(scenario, table, self.costs, notes, self.record, running)

    def predict(self, scenario: Scenario, table: pd.DataFrame, running: Array | None = None) -> Outcome:
        if running is None:
            return self._solved(self.game(scenario, table, []))
        # An idle unit with no minimum load still limits its rivals' bids. Where availability is not on
        # record, it was out if it would have run.
        may_run = running | (working_range(self.record)[0] == 0)
        while True:
            outcome = self._solved(self.game(scenario, table, [], may_run))
            was_out = may_run & ~running & (outcome.dispatch > 1e-6)
            if scenario.availability is not None or not was_out.any():
                return outcome
            may_run &= ~was_out

    def _solved(self, game: Game) -> Outcome:
        seconds = self.record.scenario.settings.search_seconds
        search = find_equilibrium(game.market, game.costs, checks_regret=self.checks_regret, seconds=seconds)
        return clear_market(game.market, search.bids)
