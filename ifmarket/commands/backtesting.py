"""`backtest`: predict the last third of the history a day at a time, beside simple baselines."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ifmarket.commands.comparing import against_means, mean_bids
from ifmarket.commands.estimating import DEFAULTS, posed
from ifmarket.commands.result import Result, amount, distinct, per_mwh, record
from ifmarket.errors import InputError, counted
from ifmarket.estimation import limits
from ifmarket.estimation.history import History, read_history
from ifmarket.estimation.prediction import CALIBRATION_DAYS, Choice, Fit, Periods, fits
from ifmarket.estimation.regression import robust_line
from ifmarket.inputs.periods import days_of
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.inputs.settings import options_for
from ifmarket.market.assembly import column_of, grid_of, market_of
from ifmarket.market.costs import drivers_of
from ifmarket.market.state import Outcome
from ifmarket.models.data import Array
from ifmarket.parallel import Progress, each

UNDATED_DAY = 24
LEAST_DAYS = 3
TRAINING_DAYS = 90
CHOOSING_DAYS = 14

Prediction = tuple[Array, Array]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest(Result):
    """`scores` by model; the predicted `market` and `dispatch`; and `choices`, the fit that each day used."""

    command = "backtest"
    scores: pd.DataFrame
    market: pd.DataFrame
    dispatch: pd.DataFrame
    choices: pd.DataFrame

    def headline(self) -> list[str]:
        own, best = self.scores.T["ifmarket"], self.scores.idxmin()
        return [
            f"Over {len(self.choices)} days, the mean error is {amount(own['price_mae'])} "
            f"{per_mwh(self.scenario)} in price "
            f"and {amount(own['dispatch_mae'])} MW in output. Best on price: {best.iloc[0]}. On output: {best.iloc[1]}."
        ]

    def views(self) -> dict[str, pd.DataFrame]:
        return {"Mean absolute errors": self.scores}


@dataclass(frozen=True)
class _Record:
    """What happened, and the number of the day that each period belongs to."""

    scenario: Scenario
    price: Array
    dispatch: Array
    day: Array

    def rows(self, first: int, last: int) -> Array:
        """The periods of these days whose served demand is known."""
        return np.flatnonzero((self.day >= first) & (self.day <= last) & ~np.isnan(self.dispatch).any(axis=1))


def backtest(scenario: Scenario, *, executor: Executor | None = None, progress: Progress | None = None) -> Backtest:
    """Each day is predicted from earlier days, and from its own served demand, fuel prices and running units."""
    notes = warnings_of(scenario)
    past = _record(scenario, notes)
    count = int(past.day.max()) + 1
    if count < LEAST_DAYS:
        raise InputError(f"A backtest needs {LEAST_DAYS} days of history or more, but there are {count}.")
    first = count - max(1, round(count / 3))
    days = [day for day in range(max(1, first - CHOOSING_DAYS), count) if len(past.rows(day, day))]
    tested = [day for day in days if day >= first]
    if not tested:
        raise InputError(
            "dispatch.csv: every period of the last third has a missing reading, so none can be predicted."
        )
    tried = dict(zip(days, each(partial(_try_fits, past), days, executor, progress, "Fitting days"), strict=True))
    choices = {day: _choose(past, tried, day) for day in tested}
    tasks = [(day, *tried[day][0][choices[day]], tried[day][1]) for day in tested]
    predicted = list(each(partial(_with_baselines, past), tasks, executor, progress, "Baselines"))

    rows = past.rows(first, count)
    if skipped := int((past.day >= first).sum() - len(rows)):
        notes.append(
            f"A missing reading hides served demand, so nothing was predicted for {counted(skipped, 'period')}."
        )
    joined = {
        name: [np.concatenate(parts) for parts in zip(*(day[name] for day in predicted), strict=True)]
        for name in predicted[0]
    }
    scores = {name: _errors(past, rows, price, dispatch) for name, (price, dispatch) in joined.items()}
    periods = scenario.market.index
    starts = pd.Index([periods[past.rows(day, day)[0]] for day in tested], name="period")
    return Backtest(
        scenario=scenario,
        warnings=distinct(notes),
        summary=record(scenario, None),
        scores=pd.DataFrame.from_dict(scores, "index", columns=["price_mae", "dispatch_mae"]).rename_axis("model"),
        market=pd.DataFrame({"demand": past.dispatch[rows].sum(axis=1), "price": joined["ifmarket"][0]}, periods[rows]),
        dispatch=pd.DataFrame(joined["ifmarket"][1], periods[rows], list(scenario.suppliers.index)),
        choices=pd.DataFrame(list(choices.values()), starts),
    )


def _record(scenario: Scenario, notes: list[str]) -> _Record:
    history, periods = read_history(scenario, notes), scenario.market.index
    read = grid_of(scenario.dispatch, periods, scenario.suppliers.index)
    dates = days_of(periods, scenario.settings.period_ending)
    if dates is None:
        notes.append(f"The periods are not times, so each {UNDATED_DAY} were taken as a day.")
    day = np.arange(len(periods)) // UNDATED_DAY if dates is None else pd.factorize(dates)[0]
    return _Record(scenario, history.price, np.where(np.isnan(read), history.dispatch, read), day)


def _try_fits(past: _Record, day: int) -> tuple[dict[Choice, tuple[Fit, Outcome]], Array]:
    """Every fit's prediction of the day, and the mean past bids. Of the day itself they see only `Periods`."""
    scenario, is_earlier = past.scenario, (past.day < day) & (past.day >= day - TRAINING_DAYS)
    earlier = scenario._during(scenario.market.index[is_earlier])
    problem = posed(earlier, options_for("estimate", scenario.settings, DEFAULTS, method="auto"), [])[0]
    history, ahead = problem.evidence.history, past.rows(day, day)
    rows = past.rows(day - CALIBRATION_DAYS, day)
    seen = history.market.periods.get_indexer(scenario.market.index[rows[: -len(ahead)]])
    candidates = fits(problem, _periods(past, history, rows), seen, is_earlier.sum() / min(day, TRAINING_DAYS))
    return {choice: (fit, fit.solve()) for choice, fit in candidates}, mean_bids(history)


def _periods(past: _Record, history: History, rows: Array) -> Periods:
    scenario, dispatch = past.scenario, past.dispatch[rows]
    table = scenario.market.iloc[rows].drop(columns="price", errors="ignore").assign(demand=dispatch.sum(axis=1))
    market = market_of(scenario, table, [])
    shares = np.where(np.isnan(market.loads), np.nanmean(history.market.loads, axis=0), market.loads)
    total = shares.sum(axis=1, keepdims=True)
    losses = bool(market.network.links)  # what is generated then exceeds what is served
    loads = (
        shares
        if losses
        else np.divide(shares * dispatch.sum(axis=1, keepdims=True), total, out=shares.copy(), where=total != 0)
    )
    before = past.dispatch[: rows[-1] + 1]
    size = limits.sizes_of(before, column_of(scenario.suppliers, "p_max"))
    band = size * limits.meter_error(dispatch, market.lower, market.upper, size)
    is_running = (dispatch > band) | (market.lower < 0)
    is_running |= ~is_running.any(axis=1, keepdims=True)
    return Periods(replace(market, loads=loads), drivers_of(scenario, table), is_running)


def _errors(past: _Record, rows: Array, price: Array, dispatch: Array) -> Array:
    misses = pd.Series(price - past.price[rows]), pd.Series((dispatch - past.dispatch[rows]).ravel())
    return np.array([miss.abs().mean() for miss in misses])


def _choose(past: _Record, tried: dict[int, tuple[dict[Choice, tuple[Fit, Outcome]], Array]], day: int) -> Choice:
    """The fit that did best on the days before, with errors in price and in output counting alike."""
    earlier = [d for d in tried if day - CHOOSING_DAYS <= d < day]
    choices = [choice for choice in tried[day][0] if all(choice in tried[d][0] for d in earlier)]
    errors = np.zeros((len(choices), 2))
    for d in earlier:
        outcomes = [tried[d][0][choice][1] for choice in choices]
        errors += np.nan_to_num(
            [_errors(past, past.rows(d, d), outcome.price, outcome.dispatch) for outcome in outcomes]
        )
    return choices[int(np.argmin(np.log(errors + 1e-6).sum(axis=1)))]


def _with_baselines(past: _Record, task: tuple[int, Fit, Outcome, Array]) -> dict[str, Prediction]:
    day, fit, outcome, means = task
    rows, market = past.rows(day, day), fit.market
    served, no_price, no_dispatch = market.demand, np.full(len(rows), np.nan), np.full(outcome.dispatch.shape, np.nan)
    predictions = {"ifmarket": (outcome.price, outcome.dispatch)}

    today, yesterday = np.flatnonzero(past.day == day), np.flatnonzero(past.day == day - 1)
    same_time = yesterday[np.clip(rows - today[0] - max(len(today) - len(yesterday), 0), 0, len(yesterday) - 1)]
    predictions["yesterday"] = past.price[same_time], past.dispatch[same_time]
    for span in (2, 7):
        recent = past.rows(day - span, day - 1)
        recent = recent[~np.isnan(past.price[recent])]
        line = (
            robust_line(past.dispatch[recent].sum(axis=1), past.price[recent], np.ones(len(recent)))
            if len(recent)
            else (np.nan, 0)
        )
        predictions[f"regression-{span}d"] = line[0] + line[1] * served, no_dispatch
    capacity = column_of(past.scenario.suppliers, "p_max")
    capacity = np.where(np.isfinite(capacity), capacity, np.fmax.reduce(past.dispatch[: today[0]], initial=1e-9)) * (
        market.upper > 0
    )
    predictions["pro-rata"] = no_price, capacity * (served / np.maximum(capacity.sum(axis=1), 1e-300))[:, None]

    elastic = replace(
        market, loads=market.loads * (1 + market.demand_slope * outcome.price / np.where(served, served, 1))[:, None]
    )
    for name, bids in (("competitive", fit.costs), ("wen-david", against_means(elastic, fit.costs, means))):
        cleared = fit.clear(bids)
        predictions[name] = cleared.price, cleared.dispatch
    return predictions
