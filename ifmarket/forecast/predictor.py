"""Learning a predictor from a history, and trying it on a day that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.games.choice import choose_game
from ifmarket.games.fitted import Findings
from ifmarket.games.lines.estimation.findings import LineFindings, find_lines, posed
from ifmarket.games.lines.prediction import LinePredictor
from ifmarket.games.steps.estimation.findings import StepFindings
from ifmarket.games.steps.estimation.fit import find_impacts
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.record import Record, read_record
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import column_of
from ifmarket.market.state import Outcome
from ifmarket.models.data import Array

Predictor = LinePredictor | StepPredictor
SECANT_ROUNDS = 6


def predictor_of(findings: Findings) -> Predictor:
    if isinstance(findings, StepFindings):
        return StepPredictor(findings.record, findings.impacts, findings.curves)
    assert isinstance(findings, LineFindings)
    return LinePredictor(findings.record, findings.costs)


def learn(scenario: Scenario, options: Mapping[str, Any]) -> Predictor:
    """The predictor that `estimate` leads to, without the work that no prediction needs."""
    choice = choose_game(scenario, options)
    if choice.game == "lines":
        return predictor_of(find_lines(choice.lines or posed(scenario, options), options, []))
    record = read_record(scenario, [])
    return StepPredictor(record, find_impacts(record, options["bounds"]))


@dataclass(frozen=True)
class Day:
    """Some periods of a record, and the scenario as it stood before them, with them as its forecast.

    `served` is their total output, where only that is known of a demand that follows the price.
    """

    rows: Array
    scenario: Scenario
    running: Array
    served: Array | None

    @classmethod
    def of(cls, record: Record, rows: Array) -> "Day":
        scenario, market = record.scenario, record.market
        earlier = scenario._during(market.periods[: rows[0]])
        table = scenario.market.drop(columns="price", errors="ignore").iloc[: rows[-1] + 1].ffill().iloc[rows]
        served, recorded = record.dispatch[rows].sum(axis=1), column_of(scenario.market, "demand")[rows]
        if len(market.network.buses) > 1 or not market.case.is_lossless:
            demand = market.demand[rows]
        elif market.demand_slope:
            demand = recorded
        else:
            demand = np.minimum(served, market.limits[1][rows].sum(axis=1))
        earlier.forecast = table.assign(demand=demand)
        return cls(rows, earlier, record.is_running[rows], served if np.isnan(demand).any() else None)

    @property
    def table(self) -> pd.DataFrame:
        assert self.scenario.forecast is not None
        return self.scenario.forecast

    def predicted(self, predictor: Predictor, *, is_told: bool) -> tuple["Day", Outcome]:
        """The day with its demand settled, and the prediction. `is_told` which units ran, or not."""
        running = self.running if is_told else None
        if self.served is None:
            return self, predictor.predict(self.scenario, self.table, running)
        # The day's real price must not reach the prediction, so demand is found at which the model serves as much.
        slope = predictor.record.market.demand_slope
        demand, step, before = self.served + slope * predictor.record.typical_price, 0 * self.served, 0 * self.served
        for _ in range(SECANT_ROUNDS):
            day = self.with_forecast(demand=demand)
            outcome = predictor.predict(day.scenario, day.table, running)
            short = self.served - outcome.dispatch.sum(axis=1)
            rate = np.divide(before - short, step, out=np.ones(len(step)), where=step != 0)
            step, before = short / np.clip(rate, 0.1, 1), short
            demand = demand + step
        return day, outcome

    def with_forecast(self, **columns: Array) -> "Day":
        scenario = self.scenario._during(self.scenario.market.index)
        scenario.forecast = self.table.assign(**columns)
        return Day(self.rows, scenario, self.running, None)


def days_to_test(record: Record, day: Array) -> list[Array]:
    """The rows of each day in the last third of the history. A missing reading hides a period's served demand."""
    count, is_read = int(day.max()) + 1, ~np.isnan(record.dispatch).any(axis=1)
    days = [np.flatnonzero((day == number) & is_read) for number in range(count - max(1, round(count / 3)), count)]
    return [rows for rows in days if len(rows) and rows[0]]
