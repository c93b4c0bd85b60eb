"""How far a run's bids can be trusted, and why."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.games.advice import Advice
from ifmarket.games.fitted import FittedMarket
from ifmarket.games.registry import game_of
from ifmarket.games.status import TRY_STEPS, far_periods
from ifmarket.history.limits import State
from ifmarket.history.record import Record
from ifmarket.inputs.findings import Weight
from ifmarket.inputs.money import amount
from ifmarket.inputs.periods import label
from ifmarket.market.assembly import column_of


class Trust(NamedTuple):
    """`level` is high, moderate or low."""

    level: str
    reasons: list[str]


def assess(fitted: FittedMarket, advised: Advice, fit: pd.DataFrame) -> Trust:
    record, costs = fitted.record, fitted.tables.costs
    p_max = column_of(fitted.scenario.suppliers, "p_max")
    findings = [finding for finding in fitted.scenario.findings if finding.weight]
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
        lack = game_of(fitted).words.missing_data
        return Trust("low", [test, *reasons, f"Do not act on these bids. Add what the scenario lacks, such as {lack}."])
    if is_far.mean() > thresholds.MOSTLY_FAR:
        return Trust("low", [test, *reasons, f"Do not act on these bids. {TRY_STEPS}"])
    return Trust("high" if share <= thresholds.CLOSE_MISS and not reasons else "moderate", [test, *reasons])


def _extrapolates(record: Record, advised: Advice) -> bool:
    past, stage = record.scenario.market.assign(demand=record.market.demand), advised.play.stage
    ahead = stage.horizon.table.assign(demand=stage.market.demand).drop(columns="price", errors="ignore")
    past = past.reindex(columns=ahead.columns)
    slack = thresholds.BEYOND_RANGE * (past.max() - past.min()) + thresholds.SAME_LEVEL * past.abs().mean()
    return bool(((ahead < past.min() - slack) | (ahead > past.max() + slack)).any(axis=None))
