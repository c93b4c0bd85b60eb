"""`backtest`: how the predictions and the advice would have done, with a report."""

from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ifmarket.commands.backtesting import Scores, score
from ifmarket.commands.result import WithReport
from ifmarket.inputs.scenario import Scenario
from ifmarket.parallel import Progress
from ifmarket.reports.backtest_report import backtest_report


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest(Scores, WithReport):
    """`scores` by model; the predicted `market` and `dispatch`; and `choices`, the game that each day used.

    With a supplier, `profits` has each day's mean profit at cost, as offered, as advised and in hindsight.
    """

    def report(self) -> str:
        """One self-contained HTML page."""
        return backtest_report(self)


def backtest(
    scenario: Scenario,
    *,
    game: str | None = None,
    supplier: str | None = None,
    demand_error: float = 0.0,
    against: pd.DataFrame | str | Path | None = None,
    days: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Each day is predicted as `run` would, from earlier days and from its own demand and fuel prices.

    The row "ifmarket" is also told which units ran, and "ifmarket-day-ahead" is not. `days` keeps only the latest.

    With a `supplier`, its offers are made too, from a demand forecast whose relative standard deviation is
    `demand_error`. They are replayed `against` a table of offers, by default the scenario's own.
    """
    return Backtest(**vars(score(scenario, game, supplier, demand_error, against, days, executor, progress)))
