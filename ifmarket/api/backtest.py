"""`backtest`: predict the last third of the history a day at a time, beside simple baselines."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.api.result import WithReport, collecting_for, job, summary_of
from ifmarket.caveats import warn
from ifmarket.context import Context
from ifmarket.errors import InputError, counted, listing
from ifmarket.forecast.baselines import DAY_AHEAD, GATE_CLOSURE, KNOWS_WHO_RAN, REGRESSION, YESTERDAY
from ifmarket.forecast.profit_backtest import WAYS, Bidder, real_bids, share_won
from ifmarket.forecast.trial import Trial, Tried
from ifmarket.games.choice import estimation_options
from ifmarket.games.past_days import last_third
from ifmarket.games.registry import game_named
from ifmarket.history.record import Record, read_record
from ifmarket.inputs.money import amount, per_hour, per_mwh
from ifmarket.inputs.periods import label
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.settings import COUNT, NOT_NEGATIVE, faults
from ifmarket.market.assembly import grid_of
from ifmarket.market.calendar import UNDATED_DAY
from ifmarket.market.losses import at_node, to_node
from ifmarket.market.state import Outcome
from ifmarket.models.data import Array
from ifmarket.parallel import Progress, each
from ifmarket.reports.backtest_report import backtest_report
from ifmarket.reports.words import VALUES
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import Solver, SolverChoice, solver_for

LEAST_DAYS = 3
DAYS_A_TASK = 8  # in another process, which must first predict the week before them
MODELS = [
    KNOWS_WHO_RAN,
    DAY_AHEAD,
    GATE_CLOSURE,
    REGRESSION,
    YESTERDAY,
    "regression-2d",
    "regression-7d",
    "pro-rata",
    "competitive",
    "wen-david",
]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest(WithReport):
    """`scores` by model; the predicted `market` and `dispatch`; and `choices`, the game that each day used.

    With a supplier, `profits` has each day's mean profit at cost, as offered, as advised and in hindsight.
    """

    command = "backtest"
    scores: pd.DataFrame
    market: pd.DataFrame
    dispatch: pd.DataFrame
    choices: pd.DataFrame
    _real_price: pd.Series
    profits: pd.DataFrame | None = None

    def headline(self) -> list[str]:
        informed, ahead, best = (
            self.scores.T[KNOWS_WHO_RAN],
            self.scores.T[DAY_AHEAD],
            self.scores.idxmin().map(VALUES["model"]),
        )
        first, last = label(self.market.index[0]), label(self.market.index[-1])
        return [
            *self._profit_lines(),
            *self._gate_closure_lines(),
            f"From {first} to {last}, told the demand, `run` would have missed the next day's price by "
            f"{amount(ahead['price_mae'])} {per_mwh(self.scenario)} on average, and a unit's output by "
            f"{amount(ahead['dispatch_mae'])} MW.",
            f"Told which units ran, it misses by {amount(informed['price_mae'])} and "
            f"{amount(informed['dispatch_mae'])}. Best on price: {best.iloc[0]}. On output: {best.iloc[1]}.",
        ]

    def _gate_closure_lines(self) -> list[str]:
        errors, market = self.scores["price_mae"], self.market.assign(real=self._real_price)
        if market.dropna(subset=["price_gate_closure", "real"]).empty:
            return ["The history is too short to predict a day without being told its demand."]
        return [
            f"Knowing only what was known at gate closure, `run` would have missed the price by "
            f"{amount(errors[GATE_CLOSURE])} {per_mwh(self.scenario)} on average, against {amount(errors[YESTERDAY])} "
            f"for yesterday's price and {amount(errors[REGRESSION])} for the regression alone. P10 to P90 held "
            f"{self.held:.0%} of the prices."
        ]

    @property
    def held(self) -> float:
        """The share of the real prices that lay between P10 and P90 at gate closure."""
        market = self.market.assign(real=self._real_price).dropna(subset=["price_gate_closure", "real"])
        return float(market["real"].between(market["price_gate_closure_p10"], market["price_gate_closure_p90"]).mean())

    def _profit_lines(self) -> list[str]:
        if self.profits is None:
            return []
        means, won, gains = (
            self.profits[WAYS].mean(),
            self.summary["share_won"],
            self.profits["advised"] - self.profits["at_cost"],
        )
        share = "There was nothing to gain."
        if won["share"] is not None:
            share = "That is {share:.0%} of the possible gain (95% interval: {low:.0%} to {high:.0%}).".format(**won)
        return [
            f"{self.summary['settings']['supplier']} would have earned {amount(means['advised'])} "
            f"{per_hour(self.scenario)} as advised, against {amount(means['at_cost'])} at cost, "
            f"{amount(means['as_offered'])} as it really offered, and {amount(means['hindsight'])} in hindsight.",
            share,
            f"On the worst day, from {label(gains.idxmin())}, the advice earned {amount(abs(gains.min()))} "
            f"{'less' if gains.min() < 0 else 'more'} than bidding at cost.",
        ]

    def report(self) -> str:
        """One self-contained HTML page."""
        return backtest_report(self)

    def views(self) -> dict[str, pd.DataFrame]:
        profits = {} if self.profits is None else {f"Profit by day, {per_hour(self.scenario)}": self.profits}
        return profits | {"Mean absolute errors": self.scores}


@job
def backtest(
    scenario: Scenario,
    *,
    game: str | None = None,
    supplier: str | None = None,
    demand_error: float = 0.0,
    against: pd.DataFrame | str | Path | None = None,
    days: int | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Each day is predicted as `run` would, from earlier days.

    The row "ifmarket-gate-closure" knows only the operator's forecasts and the fuel prices. "ifmarket-day-ahead" is
    told the demand too, and "ifmarket" also which units ran. `days` keeps only the latest.

    With a `supplier`, its offers are made too, from a demand forecast whose relative standard deviation is
    `demand_error`. They are replayed `against` a table of offers, by default the scenario's own.
    """
    scenario = at_node(screened(scenario))
    options, rules = estimation_options(scenario, game=game), {"demand_error": NOT_NEGATIVE, "days": COUNT}
    if problems := faults({"demand_error": demand_error, "days": days}, rules, "backtest"):
        raise InputError(*problems)
    with collecting_for(scenario) as warnings:
        past = read_record(scenario)
        bidder = _bidder(past, supplier, demand_error, against)
        tested = _days(past)[-(days or (thresholds.PROFIT_DAYS if bidder else len(past.day))) :]
        trial, size = Trial(past, options, bidder, Context(solver)), DAYS_A_TASK if executor else 1
        tasks = [tested[start : start + size] for start in range(0, len(tested), size)]
        tried = [one for done in each(trial.try_days, tasks, executor, progress, "Days") for one in done]
        _report_failures(past, tested, tried)
    tested = [rows for rows, one in zip(tested, tried, strict=True) if not one.failure]
    return _scored(
        past,
        options,
        solver_for("estimate", scenario.settings, solver),
        tested,
        [one for one in tried if not one.failure],
        bidder,
        warnings,
    )


def _bidder(past: Record, supplier: str | None, demand_error: float, against: Any) -> Bidder | None:
    scenario = past.scenario
    if supplier is None:
        if demand_error or against is not None:
            raise InputError("backtest: demand_error and against are for testing offers. Name a supplier.")
        return None
    scenario.units_of(supplier)
    if not past.market.case.is_pool or scenario.prices is not None:
        raise InputError("backtest: offers can be replayed only at a single price, and without extensions.")
    if past.market.is_coupled:
        warn(
            "The replay keeps to any ramps of the supplier's own units, with storage as it ran. It counts no starts, "
            "and no rival's ramps. Hindsight is free of all ramps, so it may be out of reach."
        )
    offers = scenario.offers
    if against is not None:
        # [shift] and [units] correct the scenario's own files, and not this one.
        settings = {name: value for name, value in scenario.settings.given().items() if name not in ("shift", "units")}
        offers = Scenario(scenario.suppliers, offers=_table(against), settings=settings).offers
        assert offers is not None
        offers = to_node(scenario, offers)
        if not past.market.periods[-1:].isin(offers.index).all():
            raise InputError(f"The offers to replay against have none for {label(past.market.periods[-1])}.")
    if (real := real_bids(past, offers)) is None:
        warn("No offers are on record, so the advice was replayed against fitted ones. That flatters it.")
    if scenario.settings.price_cap is None:
        warn(f"price_cap is not set, so each day's is {thresholds.ASSUMED_CAP:g} times the highest earlier price.")
    return Bidder(supplier, demand_error, real)


def _table(source: pd.DataFrame | str | Path) -> pd.DataFrame | Path:
    if isinstance(source, pd.DataFrame):
        return source
    if not (path := Path(source)).is_file():
        raise InputError(f"There is no file of offers {path}.")
    return pd.read_csv(path) if path.suffix == ".gz" else path


def _report_failures(past: Record, days: list[Array], tried: list[Tried]) -> None:
    starts = (label(past.market.periods[rows[0]]) for rows in days)
    if failed := {start: one.failure for start, one in zip(starts, tried, strict=True) if one.failure}:
        message = f"Nothing was predicted for the days from {listing(failed)}. {next(iter(failed.values()))}"
        if len(failed) == len(days):
            raise InputError(message)
        warn(message)


def _scored(
    past: Record,
    options: Mapping[str, Any],
    solver: Solver | None,
    days: list[Array],
    tried: list[Tried],
    bidder: Bidder | None,
    warnings: list[str],
) -> Backtest:
    scenario = past.scenario
    rows, periods, units = np.concatenate(days), past.market.periods, list(scenario.suppliers.index)
    predicted = {model: Outcome.joined([one.predictions[model] for one in tried]) for model in MODELS}
    price, dispatch = {m: p.price for m, p in predicted.items()}, {m: p.dispatch for m, p in predicted.items()}
    metered = grid_of(scenario.dispatch, periods[rows], units)
    metered = np.where(np.isnan(metered), past.dispatch[rows], metered)
    scores = {
        "price_mae": [pd.Series(price[model] - past.price[rows]).abs().mean() for model in MODELS],
        "dispatch_mae": [pd.Series((dispatch[model] - metered).ravel()).abs().mean() for model in MODELS],
    }
    market = {"demand": metered.sum(axis=1), "price": price[KNOWS_WHO_RAN], "price_day_ahead": price[DAY_AHEAD]}
    low, high = np.hstack([one.band for one in tried])
    market |= {"price_gate_closure": price[GATE_CLOSURE], "price_gate_closure_p10": low, "price_gate_closure_p90": high}
    starts, profits = periods[[rows[0] for rows in days]], None
    summary: dict[str, Any] = summary_of(scenario, solver, game=options["game"]) | {"game": tried[-1].game}
    if bidder:
        profits = pd.DataFrame([one.profits.mean() for one in tried if one.profits is not None], starts)
        shares = (None if np.isnan(share) else share for share in share_won(profits))
        summary["share_won"] = dict(zip(("share", "low", "high"), shares, strict=True))
        summary["settings"] |= {"supplier": bidder.supplier, "demand_error": bidder.demand_error}
    return Backtest(
        scenario=scenario,
        warnings=warnings,
        summary=summary,
        scores=pd.DataFrame(scores, pd.Index(MODELS, name="model")),
        market=pd.DataFrame(market, periods[rows]),
        dispatch=pd.DataFrame(dispatch[KNOWS_WHO_RAN], periods[rows], units),
        choices=_choices([one.game for one in tried], starts),
        profits=profits,
        _real_price=pd.Series(past.price[rows], periods[rows]),
    )


def _days(past: Record) -> list[Array]:
    if (count := int(past.day.max()) + 1) < LEAST_DAYS:
        raise InputError(f"A backtest needs {LEAST_DAYS} days of history or more, but there are {count}.")
    if not isinstance(past.market.periods, pd.DatetimeIndex):
        warn(f"The periods are not times, so each {UNDATED_DAY} were taken as a day.")
    days = last_third(past.day, ~np.isnan(past.dispatch.sum(axis=1)))
    if not days:
        raise InputError("dispatch.csv: every period of the last third has a missing reading, so none is predicted.")
    tested = past.day >= count - max(1, round(count / 3))
    if skipped := int(tested.sum()) - sum(map(len, days)):
        warn(f"A missing reading hides served demand, so nothing was predicted for {counted(skipped, 'period')}.")
    if np.isnan(past.drivers.values[tested]).any():
        warn("Where a tested period lacks a fuel price or another driver, the one before it was used.")
    return days


def _choices(games: list[str], starts: pd.Index) -> pd.DataFrame:
    half_life, level_half_life = np.array([game_named(name).half_lives for name in games], float).T
    columns = {"game": games, "market": "as given", "half_life": half_life, "level_half_life": level_half_life}
    return pd.DataFrame(columns, starts.rename("period"))
