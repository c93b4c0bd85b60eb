"""What every command says of periods in which the paper's game gave no equilibrium."""

import pandas as pd

from ifmarket import thresholds
from ifmarket.caveats import Urgent
from ifmarket.commands.result import amount, per_hour
from ifmarket.errors import counted
from ifmarket.games.lines.equilibrium.nash import Search
from ifmarket.inputs.scenario import Scenario

TRY_STEPS = "The steps game always has an equilibrium: try --game steps."


def far_periods(market: pd.DataFrame) -> pd.Series:
    """Which rows of an equilibrium's market table are far from being one."""
    return (market["status"] != "equilibrium") & (market["regret_share"] > thresholds.FAR_REGRET)


def caveat(market: pd.DataFrame, opening: str = "The") -> list[str]:
    """The sentence that must go with any mean over these periods, if some are no equilibrium."""
    lacking, is_far = market[market["status"] != "equilibrium"], far_periods(market)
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


def search_notes(scenario: Scenario, search: Search) -> list[str]:
    notes, status, regret = [], search.status, search.regrets.max(axis=1)
    if (rows := status == "approximate").any():
        notes.append(
            f"No equilibrium was found in {rows.sum():,} of {len(status):,} periods, and none may exist. Their bids "
            f"are the best tried. The largest regret found is {amount(regret[rows].max())} {per_hour(scenario)}. "
            f"{TRY_STEPS}"
        )
    if (rows := (status == "local") & ~search.is_unbeaten).any():
        notes.append(
            f"In {counted(rows.sum(), 'period')} the status is local: no owner gains from a small change, but a "
            f"distant one pays. The largest regret found is {amount(regret[rows].max())} {per_hour(scenario)}. "
            f"{TRY_STEPS}"
        )
    if (rows := (status == "local") & search.is_unbeaten).any():
        notes.append(
            f"In {counted(rows.sum(), 'period')} the status is local: no change was found to pay, but a distant one "
            "could not be ruled out."
        )
    if not search.is_proven.all():
        notes.append(
            f"In {counted((~search.is_proven).sum(), 'period')} the regret is only a lower bound: the largest gain "
            "that was found. See regret_proven. With a named solver every regret is proven, however long that takes."
        )
    if search.is_late.any():
        notes.append(out_of_time(scenario, int(search.is_late.sum())))
    return list(map(Urgent, notes))


def out_of_time(scenario: Scenario, count: int) -> str:
    return (
        f"The search used up its {scenario.settings.search_seconds:g} s in {counted(count, 'period')}, so their "
        "results depend on this machine's speed. Raise search_seconds in scenario.toml."
    )
