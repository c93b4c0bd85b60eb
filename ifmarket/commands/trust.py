"""How far a run's bids can be trusted, and why."""

from typing import NamedTuple

import pandas as pd

from ifmarket.commands.bidding import Equilibrium
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.result import amount
from ifmarket.estimation.limits import OUTGROWN, State
from ifmarket.market.assembly import column_of
from ifmarket.market.game import Game
from ifmarket.market.state import is_marginal

CLOSE, FAR = 0.05, 0.2


class Trust(NamedTuple):
    """`level` is high, moderate or low."""

    level: str
    reasons: list[str]


def assess(found: Estimate, game: Game, result: Equilibrium, fit: pd.DataFrame, is_at_odds: bool) -> Trust:
    """`fit` is the replay of recent periods. `is_at_odds` says that the user's own costs contradict the estimate."""
    miss = (fit["modelled"] - fit["price"]).abs().mean()
    share = miss / max(fit["price"].abs().mean(), 1e-9)
    history, costs, market = found._fitted.evidence.history, found.costs, game.market
    p_max = column_of(found.scenario.suppliers, "p_max")
    doubts = {
        "Implied costs show that the model does not fit this market": bool(found.summary["misfit"]),
        "Your own costs differ from those that your past bids imply": is_at_odds,
        "Some slopes are assumed": ((costs["beta_source"] == "assumed") & costs["cost"].notna()).any(),
        "The history has no fuel price": not history.drivers.columns[:, 1].any(),
        "Some suppliers have no output on record": (history.state == State.UNAVAILABLE).all(axis=0).any(),
        "Some suppliers ran far above their p_max": (costs["p_max"] > OUTGROWN * p_max).any(),
        "Some periods have no equilibrium": (result.market["status"] != "equilibrium").any(),
        "Some prices are set by the bid cap": (result.market["at_cap"] != "").any(),
        "Some prices are set by a supplier whose cost is not known": (
            is_marginal(result.dispatch.to_numpy(), market.lower, market.upper) & ~game.is_known
        ).any(),
        "Demand or fuel prices lie outside the range of the history": _extrapolates(found, game),
    }
    reasons = [
        f"Replaying the last {len(fit)} periods, "
        f"the model misses the price by {amount(miss)} on average ({share:.1%}).",
        *(f"{doubt}." for doubt, holds in doubts.items() if holds),
    ]
    if share > FAR:
        advice = "Do not act on these bids. Add what the scenario lacks, such as contracts.csv or demand_slope."
        return Trust("low", [*reasons, advice])
    return Trust("high" if share <= CLOSE and len(reasons) == 1 else "moderate", reasons)


def _extrapolates(found: Estimate, game: Game) -> bool:
    past = found.scenario.market.assign(demand=found._fitted.evidence.history.market.demand)
    ahead = game.table.assign(demand=game.market.demand).drop(columns="price", errors="ignore")
    past = past.reindex(columns=ahead.columns)
    slack = 0.1 * (past.max() - past.min()) + 0.02 * past.abs().mean()
    return bool(((ahead < past.min() - slack) | (ahead > past.max() + slack)).any(axis=None))
