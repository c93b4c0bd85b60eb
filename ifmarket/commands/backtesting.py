"""`backtest`: predict the last third of the history a day at a time, beside simple baselines."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.commands.result import Result, amount, distinct, per_mwh, record
from ifmarket.errors import InputError, counted, listing
from ifmarket.estimation.choice import estimation_options
from ifmarket.forecast.baselines import Prediction, other_conduct, rules_of_thumb
from ifmarket.forecast.predictor import Day, days_to_test, learn
from ifmarket.history.days import UNDATED_DAY
from ifmarket.history.record import Record, read_record
from ifmarket.inputs.periods import label
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.market.assembly import grid_of
from ifmarket.models.data import Array
from ifmarket.parallel import Progress, each

LEAST_DAYS = 3
TOLD, DAY_AHEAD = "ifmarket", "ifmarket-day-ahead"
MODELS = [TOLD, DAY_AHEAD, "yesterday", "regression-2d", "regression-7d", "pro-rata", "competitive", "wen-david"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest(Result):
    """`scores` by model; the predicted `market` and `dispatch`; and `choices`, the game that each day used."""

    command = "backtest"
    scores: pd.DataFrame
    market: pd.DataFrame
    dispatch: pd.DataFrame
    choices: pd.DataFrame

    def headline(self) -> list[str]:
        told, ahead, best = self.scores.T[TOLD], self.scores.T[DAY_AHEAD], self.scores.idxmin()
        first, last = label(self.market.index[0]), label(self.market.index[-1])
        return [
            f"From {first} to {last}, `run` would have missed the next day's price by {amount(ahead['price_mae'])} "
            f"{per_mwh(self.scenario)} on average, and a unit's output by {amount(ahead['dispatch_mae'])} MW.",
            f"Told which units ran, it misses by {amount(told['price_mae'])} and {amount(told['dispatch_mae'])}. "
            f"Best on price: {best.iloc[0]}. On output: {best.iloc[1]}.",
        ]

    def views(self) -> dict[str, pd.DataFrame]:
        return {"Mean absolute errors": self.scores}


@dataclass(frozen=True)
class _Tried:
    """One day's predictions by model, or the reason why there are none."""

    game: str = ""
    predictions: dict[str, Prediction] = field(default_factory=dict)
    failure: str = ""


def backtest(
    scenario: Scenario, *, game: str | None = None, executor: Executor | None = None, progress: Progress | None = None
) -> Backtest:
    """Each day is predicted as `run` would, from earlier days and from its own demand and fuel prices.

    The row "ifmarket" is also told which units ran, and "ifmarket-day-ahead" is not.
    """
    notes = warnings_of(scenario)
    options, past = estimation_options(scenario, game=game), read_record(scenario, notes)
    days = _days(past, notes)
    tried = list(each(partial(_try_day, past, options), days, executor, progress, "Days"))
    if failed := {
        label(past.market.periods[rows[0]]): t.failure for rows, t in zip(days, tried, strict=True) if t.failure
    }:
        message = f"Nothing was predicted for the days from {listing(failed)}. {next(iter(failed.values()))}"
        if len(failed) == len(days):
            raise InputError(message)
        notes.append(message)
    days = [rows for rows, one in zip(days, tried, strict=True) if not one.failure]
    tried = [one for one in tried if not one.failure]

    rows, periods, units = np.concatenate(days), past.market.periods, list(scenario.suppliers.index)
    price, dispatch = ({m: np.concatenate([one.predictions[m][k] for one in tried]) for m in MODELS} for k in (0, 1))
    metered = grid_of(scenario.dispatch, periods[rows], units)
    metered = np.where(np.isnan(metered), past.dispatch[rows], metered)
    scores = {
        "price_mae": [pd.Series(price[model] - past.price[rows]).abs().mean() for model in MODELS],
        "dispatch_mae": [np.abs(dispatch[model] - metered).mean() for model in MODELS],
    }
    market = {"demand": metered.sum(axis=1), "price": price[TOLD], "price_day_ahead": price[DAY_AHEAD]}
    return Backtest(
        scenario=scenario,
        warnings=distinct(notes),
        summary=record(scenario, None, game=options["game"]) | {"game": tried[-1].game},
        scores=pd.DataFrame(scores, pd.Index(MODELS, name="model")),
        market=pd.DataFrame(market, periods[rows]),
        dispatch=pd.DataFrame(dispatch[TOLD], periods[rows], units),
        choices=_choices([one.game for one in tried], periods[[rows[0] for rows in days]]),
    )


def _days(past: Record, notes: list[str]) -> list[Array]:
    if (count := int(past.day.max()) + 1) < LEAST_DAYS:
        raise InputError(f"A backtest needs {LEAST_DAYS} days of history or more, but there are {count}.")
    if not isinstance(past.market.periods, pd.DatetimeIndex):
        notes.append(f"The periods are not times, so each {UNDATED_DAY} were taken as a day.")
    days = days_to_test(past, past.day)
    if not days:
        raise InputError("dispatch.csv: every period of the last third has a missing reading, so none is predicted.")
    tested = past.day >= count - max(1, round(count / 3))
    if skipped := int(tested.sum()) - sum(map(len, days)):
        notes.append(
            f"A missing reading hides served demand, so nothing was predicted for {counted(skipped, 'period')}."
        )
    if np.isnan(past.drivers.values[tested]).any():
        notes.append("Where a tested period lacks a fuel price or another driver, the one before it was used.")
    return days


def _try_day(past: Record, options: Mapping[str, Any], rows: Array) -> _Tried:
    day = Day.of(past, rows)
    try:
        predictor = learn(day.scenario, options)
        ahead = day.predicted(predictor, is_told=False)[1]
        day, told = day.predicted(predictor, is_told=True)
        others = other_conduct(predictor, day)
    except InputError as error:
        return _Tried(failure=error.problems[0])
    own = {TOLD: (told.price, told.dispatch), DAY_AHEAD: (ahead.price, ahead.dispatch)}
    return _Tried(predictor.name, own | rules_of_thumb(past, rows) | others)


def _choices(games: list[str], starts: pd.Index) -> pd.DataFrame:
    """Lines weigh all days alike, which is an infinite half-life."""
    is_steps = np.array(games) == "steps"
    columns = {
        "game": games,
        "market": "as given",
        "half_life": np.where(is_steps, thresholds.HALF_LIFE_DAYS, np.inf),
        "level_half_life": np.where(is_steps, thresholds.LEVEL_HALF_LIFE_DAYS, np.inf),
    }
    return pd.DataFrame(columns, starts.rename("period"))
