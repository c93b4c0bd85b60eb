"""`run` under the paper's game: the equilibrium with its intervals, and what one supplier can expect from it."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket.commands import advice
from ifmarket.commands.advice import Advice, Curves
from ifmarket.commands.bidding import note_islands, play
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.offer_advice import advised_offers, states_uncertainty
from ifmarket.commands.outcome_tables import no_load_costs, paid_to_units
from ifmarket.games.lines.equilibrium.nash import find_equilibrium
from ifmarket.games.lines.equilibrium.stationary import passed_on
from ifmarket.games.lines.estimation.findings import LineFindings
from ifmarket.games.lines.known_costs import Game
from ifmarket.games.lines.stage import fitted_game, past_bids
from ifmarket.history.record import replayable
from ifmarket.inputs.periods import step_of
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import drivers_of
from ifmarket.market.losses import owner_factors, to_node, unit_factors
from ifmarket.market.offers import Offers
from ifmarket.market.state import Outcome, is_marginal, owner_profits, unit_profits
from ifmarket.market.step_offers import steps_of, with_offers
from ifmarket.models.data import Array
from ifmarket.offering.rules import Rules
from ifmarket.offering.views import under_lines
from ifmarket.parallel import Progress
from ifmarket.regression import margin
from ifmarket.solvers.catalog import SolverChoice

REPLAYED = 168


def advise(
    found: Estimate,
    findings: LineFindings,
    table: pd.DataFrame,
    supplier: str | None,
    price_errors: Array,
    method: str,
    solver: SolverChoice,
    executor: Executor | None,
    progress: Progress | None,
    notes: list[str],
) -> Advice:
    scenario, units, is_at_odds = found.scenario, list(found.costs.index), False
    is_uncertain = states_uncertainty(scenario, table)
    if supplier is not None:
        units = advice.fleet_of(scenario, supplier) if is_uncertain else scenario.units_of(supplier)
        advice.note_own_costs(found, units, notes)
        findings = replace(findings, costs=advice.with_own_costs(findings.record, findings.costs, units))
        is_at_odds = advice.is_at_odds(found, findings.costs.loc[units, "cost"], "cost", notes)
    costs = findings.costs
    note_islands(scenario, notes)
    game = fitted_game(scenario, table, costs, notes, findings.record)
    offered = advice.units_to_offer(costs, units, supplier, notes)
    result, outcome = play(scenario, game, method, solver, executor, progress, notes)
    market, factors = game.market, unit_factors(scenario)
    bids = result.bids.to_numpy() / factors.to_numpy()
    bid_margin, price_margin = _margins(findings, game, bids, outcome)
    prices = result.market.assign(price_low=outcome.price - price_margin, price_high=outcome.price + price_margin)
    strategy = outlook = None
    if supplier is not None and is_uncertain:
        view = under_lines(scenario, game, bids, costs.index.isin(offered), price_errors)
        strategy = advised_offers(scenario, view, np.append(findings.record.price, outcome.price), solver, notes)
    offers = (
        strategy.offers
        if strategy
        else Rules.of(scenario.settings).applied(steps_of(market, bids, outcome.dispatch, offered), factors)
    )
    if scenario.settings.price_cap is None and (to_node(scenario, offers)["price"] > market.alpha_max).any():
        notes.append(
            f"Some steps lie above alpha_max ({market.alpha_max:g}), which limits only the start of a line. "
            "If the market caps every step, set price_cap."
        )
    if supplier is not None and not offers.empty:
        outlook = _outlook(findings, game, bids, outcome, to_node(scenario, offers), offered)
        if strategy:
            outlook = advice.over_scenarios(scenario, market, outlook, strategy, costs.index.isin(offered))
    lines = Offers.of_lines(market, game.costs), Offers.of_lines(market, bids)
    is_assumed = (found.costs["beta_source"] == "assumed") & found.costs["cost"].notna()
    sets_price = is_marginal(outcome.dispatch, *market.limits)
    bids_low, bids_high = advice.bid_interval(scenario, market, result.bids, -bid_margin, bid_margin)
    return Advice(
        equilibrium=replace(result, market=prices),
        offers=offers,
        bids_low=bids_low,
        bids_high=bids_high,
        outlook=outlook,
        strategy=strategy,
        track_record=_replayed(findings, offered) if outlook is not None and not strategy else advice.TrackRecord(),
        curves=Curves(table, market, *lines, np.where(game.is_known, game.costs * factors.to_numpy(), np.nan)),
        doubts={
            "Implied costs show that the model does not fit this market": bool(findings.misfit),
            "Your own costs differ from those that your past bids imply": is_at_odds,
            "Some slopes are assumed": bool(is_assumed.any()),
            "No equilibrium was found in some periods": bool((result.market["status"] != "equilibrium").any()),
            "Some prices are set by a supplier whose cost is not known": bool((sets_price & ~game.is_known).any()),
        },
    )


def _margins(findings: LineFindings, game: Game, bids: Array, outcome: Outcome) -> tuple[Array, Array]:
    """Half the 95% intervals of bids and price, from each joint deviation of the costs passed through the game."""
    drivers, is_estimated = (
        drivers_of(findings.record.scenario, game.table),
        findings.costs["cost_low"].notna().to_numpy() & game.is_known,
    )
    deviations = [deviation * is_estimated[:, None] for deviation in findings.deviations if deviation.any()]
    moved = passed_on(game.market, bids, outcome, map(drivers.costs, deviations))
    prices = [clear_market(game.market, other, near=outcome).price for other in moved]
    return margin([bids * 0, *(other - bids for other in moved)]), margin(
        [outcome.price * 0, *(price - outcome.price for price in prices)]
    )


def _outlook(
    findings: LineFindings, game: Game, bids: Array, outcome: Outcome, offers: pd.DataFrame, units: list[str]
) -> pd.DataFrame:
    """The owner's mean profit, output and price if it submits the offers, and its rivals do various things.

    Contracts count as struck at the expected price, so they add nothing when that price comes true. Likewise,
    a unit without a known cost adds only the change in its profit.
    """
    market, scenario = game.market, findings.record.scenario
    is_offered = np.isin(market.units, units)
    owner = market.owner[is_offered.argmax()]
    own = market.owner == owner
    ends = [
        np.nan_to_num(column_of(findings.costs, end) - column_of(findings.costs, "cost")) * ~own
        for end in ("cost_low", "cost_high")
    ]
    low, high = passed_on(market, bids, outcome, np.broadcast_to(np.array(ends)[:, None], (2, *bids.shape)))
    rivals = {
        advice.EXPECTED: bids,
        advice.LOW_COSTS: low,
        advice.HIGH_COSTS: high,
        advice.REPEATED: _repeated(findings, game),
    }
    outcomes = {
        case: clear_market(*with_offers(market, offers, np.where(own, bids, theirs))) for case, theirs in rivals.items()
    }
    outcomes = {
        advice.EXPECTED: outcomes[advice.EXPECTED],
        advice.AT_COST: clear_market(market, np.where(is_offered, game.costs, bids)),
    } | outcomes
    fixed = np.where(game.is_known, no_load_costs(scenario, market), unit_profits(market, game.costs, outcome))
    rows, sold = {}, market.contracts[:, owner] * owner_factors(scenario).iloc[owner]
    for case, result in outcomes.items():
        spot = paid_to_units(scenario, unit_profits(market, game.costs, result) - fixed, result)[:, own].sum(axis=1)
        profit = spot - sold * (result.price - outcome.price)
        rows[case] = profit.mean(), result.dispatch[:, own].sum(axis=1).mean(), result.price.mean()
    return advice.outlook_table(rows)


def _replayed(findings: LineFindings, units: list[str]) -> advice.TrackRecord:
    """The equilibrium bids of recent periods, against those that rivals really made. A network would take too long."""
    history = findings.record
    if not history.market.is_pool:
        return advice.TrackRecord()
    table = replayable(history, [])[-REPLAYED:]
    game = fitted_game(history.scenario, table, findings.costs, [], history)
    market, rivals = game.market, past_bids(history, game)
    own = np.isin(market.units, units)
    owner = market.owner[own.argmax()]
    advised, at_cost = (
        owner_profits(market, game.costs, clear_market(market, np.where(own, bids, rivals)))[:, owner].mean()
        for bids in (find_equilibrium(market, game.costs).bids, game.costs)
    )
    method = f"That is against rivals' real bids in the last {len(table)} periods, from which costs were also learned."
    return advice.TrackRecord(float(advised - at_cost) * owner_factors(history.scenario).iloc[owner], method)


def _repeated(findings: LineFindings, game: Game) -> Array:
    """For each period, the latest bids made at its time of day. Without times, those of the last periods, in turn."""
    history, periods = findings.record, game.market.periods
    table = replayable(history, [])
    if len(earlier := table[~table.index.isin(periods)]):
        table = earlier
    step = step_of(table.index)
    table = table[-(max(1, pd.Timedelta(days=1) // step) if step else len(periods)) :]
    bids = past_bids(history, fitted_game(history.scenario, table, findings.costs, [], history))
    return bids[advice.same_time_of_day(periods, table.index)]
