"""How far a run's bids can be trusted, and why."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.commands.advice import Advice
from ifmarket.commands.convergence import TRY_STEPS, far_periods
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.result import amount
from ifmarket.errors import InputError
from ifmarket.forecast.predictor import Day, Predictor, days_to_test, learn
from ifmarket.games.choice import DEFAULTS
from ifmarket.games.lines.prediction import LinePredictor
from ifmarket.history.days import blocks_of
from ifmarket.history.limits import State
from ifmarket.history.record import Record, replayable
from ifmarket.inputs.findings import Weight
from ifmarket.inputs.periods import label
from ifmarket.market.assembly import column_of
from ifmarket.parallel import Progress

REPLAYED = 168


class Trust(NamedTuple):
    """`level` is high, moderate or low."""

    level: str
    reasons: list[str]


def fit_of(found: Estimate, predictor: Predictor, progress: Progress | None) -> pd.DataFrame:
    """The last periods' `price`, its replay as `modelled`, and `price_day_ahead` from the days before each."""
    record = predictor.record
    options = {name: found.summary["settings"][name] for name in DEFAULTS} | {"method": "auto"}
    ahead = _out_of_sample(record, options, progress)
    table = replayable(record, [])
    table = table[table.index.isin(table.index[-REPLAYED:].union(ahead.index))]
    return pd.DataFrame(
        {
            "price": pd.Series(record.price, record.market.periods)[table.index],
            "modelled": _quick(predictor).predict(found.scenario, table).price,
            "price_day_ahead": ahead.reindex(table.index),
        }
    )


def _quick(predictor: Predictor) -> Predictor:
    """On a network, proving each period an equilibrium of lines would take minutes and seldom move the price."""
    if isinstance(predictor, LinePredictor) and not predictor.record.market.is_pool:
        return replace(predictor, checks_regret=False)
    return predictor


def _out_of_sample(record: Record, options: Mapping[str, Any], progress: Progress | None) -> pd.Series:
    """Costs and conduct are learned once, before the first tested day. A day that `run` would refuse is left out."""
    prices, predictor = np.full(len(record.price), np.nan), None
    days = days_to_test(record, blocks_of(record.day, 3))[-thresholds.TESTED_DAYS :]
    for done, rows in enumerate(days, 1):
        day = Day.of(record, rows)
        try:
            predictor = _quick(learn(day.scenario, options)) if predictor is None else predictor.updated(day.scenario)
            prices[rows] = day.predicted(predictor, is_told=False)[1].price
        except InputError:
            continue
        finally:
            if progress:
                progress("Testing on recent days", done, len(days))
    return pd.Series(prices, record.market.periods).dropna()


def assess(found: Estimate, advised: Advice, fit: pd.DataFrame) -> Trust:
    record, costs = found._findings.record, found.costs
    p_max = column_of(found.scenario.suppliers, "p_max")
    findings = [finding for finding in found.scenario.findings if finding.weight]
    doubts = (
        {finding.gist: True for finding in findings}
        | advised.doubts
        | {
            "The history has no fuel price": not record.drivers.columns[:, 1].any(),
            "Some suppliers have no output on record": (record.state == State.UNAVAILABLE).all(axis=0).any(),
            "Some suppliers ran far above their p_max": (costs["p_max"] > thresholds.OUTGROWN * p_max).any(),
            "Some prices are set by the bid cap": (advised.equilibrium.market["at_cap"] != "").any(),
            "Demand or fuel prices lie outside the range of the history": _extrapolates(record, advised),
        }
    )
    reasons, tested = [f"{doubt}." for doubt, holds in doubts.items() if holds], fit.dropna(subset="price_day_ahead")
    if tested.empty:
        test, share = "No recent day could be predicted from the days before it, so the forecast is untested.", np.nan
        misses = (fit["modelled"] - fit["price"]).abs().mean() > thresholds.FAR_MISS * fit["price"].abs().mean()
    else:
        miss = (tested["price_day_ahead"] - tested["price"]).abs().mean()
        share = miss / max(tested["price"].abs().mean(), 1e-9)
        test = (
            f"Predicting {label(tested.index[0])} to {label(tested.index[-1])} a day ahead, "
            f"the model misses the price by {amount(miss)} on average ({share:.1%})."
        )
        misses = share > thresholds.FAR_MISS
    is_far = far_periods(advised.equilibrium.market)
    if is_far.any():
        reasons.append(f"The bids are far from equilibrium in {is_far.sum():,} of {len(is_far):,} periods.")
    if any(finding.weight == Weight.GRAVE for finding in findings):
        return Trust("low", [*reasons, test, "Do not act on these bids until the first warning is dealt with."])
    if misses:
        lack = "contracts.csv or demand_slope" if found.game == "lines" else "availability.csv or fuel prices"
        return Trust("low", [test, *reasons, f"Do not act on these bids. Add what the scenario lacks, such as {lack}."])
    if is_far.mean() > thresholds.MOSTLY_FAR:
        return Trust("low", [test, *reasons, f"Do not act on these bids. {TRY_STEPS}"])
    return Trust("high" if share <= thresholds.CLOSE_MISS and not reasons else "moderate", [test, *reasons])


def _extrapolates(record: Record, advised: Advice) -> bool:
    past, curves = record.scenario.market.assign(demand=record.market.demand), advised.curves
    ahead = curves.table.assign(demand=curves.market.demand).drop(columns="price", errors="ignore")
    past = past.reindex(columns=ahead.columns)
    slack = thresholds.BEYOND_RANGE * (past.max() - past.min()) + thresholds.SAME_LEVEL * past.abs().mean()
    return bool(((ahead < past.min() - slack) | (ahead > past.max() + slack)).any(axis=None))
