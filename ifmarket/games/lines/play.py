"""Playing the paper's game: the search for an equilibrium, and its tables."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ifmarket.caveats import Urgent, warn
from ifmarket.context import Context
from ifmarket.errors import counted, listing
from ifmarket.games.lines.equilibrium.nash import Search, find_equilibrium
from ifmarket.games.stage import Play, Stage
from ifmarket.games.status import PREDICTED, TRY_STEPS, without_regret
from ifmarket.inputs.money import amount, per_hour
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.clearing import clear_market
from ifmarket.market.losses import owner_factors, warn_of_mixed_factors
from ifmarket.market.offers import Offers
from ifmarket.market.outcome_tables import outcome_tables
from ifmarket.market.regret import regret_share
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import Solver


def play_lines(stage: Stage, context: Context, method: str) -> Play:
    scenario, market = stage.scenario, stage.market
    solver, seconds = context.solver_for("equilibrium", scenario), scenario.settings.search_seconds
    search = find_equilibrium(
        market, stage.cost_or_bid, method, solver, context.executor, context.progress, seconds=seconds
    )
    play = play_bids(stage, search.bids, True, solver)
    regrets = search.regrets * owner_factors(scenario).to_numpy()
    warn(*map(Urgent, _shortcomings(scenario, search, solver)))
    return replace(play, settings={"method": method, **play.settings}).with_columns(
        regret=regrets.max(axis=1),
        regret_share=regret_share(regrets, stage.net_profits(play.outcome) @ market.holdings),
        regret_proven=search.is_proven,
        status=search.status,
    )


def at_forecast_price(equilibrium: Play) -> Play:
    """With the horizon's shift on every bid, if it has one. Such bids are a prediction, and no equilibrium."""
    stage, before = equilibrium.stage, equilibrium.market
    if (shift := stage.horizon.shift) is None:
        return equilibrium
    moved = play_bids(stage, equilibrium.offers.alpha + shift[:, None], False, equilibrium.solver)
    change = moved.outcome.price - equilibrium.outcome.price
    ends = {name: before[name] + change for name in ("price_low", "price_high") if name in before}
    return replace(moved, settings=equilibrium.settings).with_columns(
        at_cap=before["at_cap"], **without_regret(PREDICTED), **ends
    )


def play_bids(stage: Stage, bids: Array, is_player: Array | bool, solver: Solver | None) -> Play:
    """The stage cleared at these bids, which the marked units chose."""
    market, names = stage.market, np.array(stage.market.units)
    offers, outcome = Offers.of_lines(market, bids), clear_market(market, bids)
    tables = outcome_tables(stage.horizon, market, offers, outcome)
    is_selling = outcome.dispatch > market.limits[0] + 1e-6
    at_cap = is_player & is_selling & (bids >= market.alpha_max - 1e-6 * (market.alpha_max - market.alpha_min))
    tables["market"]["at_cap"] = ["; ".join(names[row]) for row in at_cap]
    if at_cap.any():
        warn(
            f"{listing(names[at_cap.any(axis=0)])} bid the cap of {market.alpha_max:g} in "
            f"{counted(at_cap.any(axis=1).sum(), 'period')}, "
            "where their owner is pivotal or nearly so. The price there is set by alpha_max, not by costs."
        )
    players = np.broadcast_to(is_player, len(names)) @ market.holdings > 0
    warn_of_mixed_factors(stage.scenario, np.array(market.owners)[players].tolist())
    tables |= {"bids": stage.in_own_money(bids), "profits": stage.profit_table(outcome)}
    return Play(stage, offers, outcome, tables, solver, bid_limits(market))


def bid_limits(market: Market) -> dict[str, float]:
    return {"alpha_min": market.alpha_min, "alpha_max": market.alpha_max}


def _shortcomings(scenario: Scenario, search: Search, solver: Solver | None) -> Iterator[str]:
    status, regret = search.status, search.regrets.max(axis=1)
    if (rows := status == "approximate").any():
        yield (
            f"No equilibrium was found in {rows.sum():,} of {len(status):,} periods, and none may exist. Their bids "
            f"are the best tried. The largest regret found is {amount(regret[rows].max())} {per_hour(scenario)}. "
            f"{TRY_STEPS}"
        )
    if (rows := (status == "local") & ~search.is_unbeaten).any():
        yield (
            f"In {counted(rows.sum(), 'period')} the status is local: no owner gains from a small change, but a "
            f"distant one pays. The largest regret found is {amount(regret[rows].max())} {per_hour(scenario)}. "
            f"{TRY_STEPS}"
        )
    if (rows := (status == "local") & search.is_unbeaten).any():
        yield (
            f"In {counted(rows.sum(), 'period')} the status is local: no change was found to pay, but a distant one "
            "could not be ruled out."
        )
    if not search.is_proven.all():
        yield (
            f"In {counted((~search.is_proven).sum(), 'period')} the regret is only a lower bound: the largest gain "
            "that was found. See regret_proven. With a named solver and no time limit, every regret is proven."
        )
    if search.is_late.any() and solver is not None:
        yield (
            f"{solver.label} stopped at its time limit in {counted(search.is_late.sum(), 'period')}. Their bids are "
            "the best found by then: see regret. Another equilibrium may have a lower price."
        )
    elif search.is_late.any():
        yield (out_of_time(scenario, int(search.is_late.sum())))


def out_of_time(scenario: Scenario, count: int) -> str:
    return (
        f"The search used up its {scenario.settings.search_seconds:g} s in {counted(count, 'period')}, so their "
        "results depend on this machine's speed. Raise search_seconds in scenario.toml."
    )
