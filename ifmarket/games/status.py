"""What a period's status says, and what every command says of periods in which no equilibrium was found."""

from typing import Any

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.errors import counted

TRY_STEPS = "The steps game always has an equilibrium: try --game steps."


EQUILIBRIUM = "equilibrium"
# Under these two, no equilibrium was looked for: offers are those that past output reveals, or those that are advised.
PREDICTED, ADVISED = "predicted", "advised"


def without_regret(status: str) -> dict[str, Any]:
    """The columns of a market table whose bids are not claimed to be anyone's best."""
    return {"regret": np.nan, "regret_share": np.nan, "regret_proven": False, "status": status}


def failed_periods(market: pd.DataFrame) -> pd.Series:
    """The rows of a market table in which an equilibrium was looked for, and not found."""
    return ~market["status"].isin([EQUILIBRIUM, PREDICTED, ADVISED])


def far_periods(market: pd.DataFrame) -> pd.Series:
    """Which rows of an equilibrium's market table are far from being one."""
    return failed_periods(market) & (market["regret_share"] > thresholds.FAR_REGRET)


def caveat(market: pd.DataFrame, opening: str = "The") -> list[str]:
    """The sentence that must go with any mean over these periods, if some are no equilibrium."""
    lacking, is_far = market[failed_periods(market)], far_periods(market)
    if lacking.empty:
        return []
    worst = lacking["regret_share"].max()
    if is_far.any():
        bound = "" if market["regret_proven"][is_far].all() else " or more"
        others = (
            f" In {len(lacking) - is_far.sum():,} more, none was found either." if len(lacking) > is_far.sum() else ""
        )
        return [
            f"{opening} means include {is_far.sum():,} of {counted(len(market), 'period')} far from equilibrium, where "
            f"an owner could gain up to {worst:.1%} of its profit{bound}.{others} {TRY_STEPS}"
        ]
    gain = "no owner could gain" if lacking["regret_proven"].all() else "no owner was found to gain"
    return [
        f"{opening} means include {len(lacking):,} of {counted(len(market), 'period')} without a proven equilibrium, "
        f"where {gain} more than {max(worst, 1e-4):.2%} of its profit."
    ]
