"""`run` under the steps game: rivals offer what their output reveals, and a supplier answers them."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.commands import advice
from ifmarket.commands.advice import Advice, Curves
from ifmarket.commands.bidding import note_islands, play_steps
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.offer_advice import advised_offers
from ifmarket.commands.outcome_tables import paid_to_units
from ifmarket.errors import InputError, listing
from ifmarket.games.steps.equilibrium import StepGame, offered_steps, offers_table
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.record import Record, working_range
from ifmarket.inputs.schema import DISPATCHABLE, STORAGE
from ifmarket.market.clearing import clear_market
from ifmarket.market.losses import owner_factors, to_node, unit_factors
from ifmarket.market.offers import Offers
from ifmarket.market.state import Outcome
from ifmarket.market.step_offers import with_offers
from ifmarket.models.data import Array
from ifmarket.offering.rules import Rules
from ifmarket.offering.views import under_steps
from ifmarket.solvers.catalog import SolverChoice


def advise(
    found: Estimate,
    predictor: StepPredictor,
    table: pd.DataFrame,
    supplier: str | None,
    price_errors: Array,
    solver: SolverChoice,
    executor: Executor | None,
    notes: list[str],
) -> Advice:
    scenario, names = found.scenario, found.costs.index
    note_islands(scenario, notes)
    game, is_at_odds, is_fragile = predictor.game(scenario, table, notes), False, False
    offered = list(names[scenario.kinds != STORAGE])
    if supplier is not None:
        units = advice.fleet_of(scenario, supplier)
        if scheduled := [name for name in units if scenario.kinds[name] != DISPATCHABLE]:
            notes.append(
                f"{listing(scheduled)} get no offers, as they burn no fuel. The expected dispatch includes them."
            )
            if not (units := [name for name in units if name not in scheduled]):
                raise InputError(f"{supplier} has only {listing(scheduled)}. Wind, solar and storage get no offers.")
        advice.note_own_costs(found, units, notes)
        is_at_odds = advice.is_at_odds(found, found.costs.loc[units, "marginal_cost"], "marginal_cost", notes)
        offered = advice.units_to_offer(found.costs, units, supplier, notes)
        game = game.bidding_cost(names.isin(offered))
    result, outcome = play_steps(scenario, game, solver, executor, notes)

    ends = [(found.costs[f"marginal_cost_{end}"] - found.costs["marginal_cost"]).fillna(0) for end in ("low", "high")]
    shifts = [end.to_numpy() for end in ends]
    low, high = (clear_market(game.market, _shifted(game, shift)).price for shift in shifts)
    market = result.market.assign(price_low=np.minimum(low, outcome.price), price_high=np.maximum(high, outcome.price))
    offers, outlook, strategy, own = offered_steps(game, outcome), None, None, names.isin(offered)
    factors = unit_factors(scenario)
    if supplier is None:
        steps = Rules.of(scenario.settings).applied(
            offers_table(game.market, offers, outcome.dispatch, offered), factors
        )
    else:
        view = under_steps(predictor, scenario, table, own, price_errors)
        strategy = advised_offers(scenario, view, predictor.record.price, solver, notes)
        steps = strategy.offers
        submitted = offers.with_units(
            with_offers(game.market, to_node(scenario, steps), np.nan * game.market.lower)[1],
            names.isin(steps["supplier"]),
        )
        outlook, gain_if_low = _outlook(found, predictor, game, submitted, own, shifts)
        certain, outlook = outlook, advice.over_scenarios(scenario, game.market, outlook, strategy, own)
        # Offers that sit just under a rival's step gain more at the expected demand than over the scenarios.
        gain = min(-cases["change"][advice.AT_COST] for cases in (certain, outlook))
        is_fragile = bool(strategy.share and gain_if_low < (1 - thresholds.GAIN_AT_RISK) * gain)
        notes.append("The offers count no start-up costs, so they may have a unit start or stop for a short time.")
    expected = outcome.price if strategy is None else np.maximum(outcome.price, strategy.periods["price"])
    bids_low, bids_high = advice.bid_interval(scenario, game.market, result.bids, *shifts)
    return Advice(
        equilibrium=replace(result, market=market),
        offers=steps,
        strategy=strategy,
        track_record=advice.track_record_of(strategy) if strategy else advice.TrackRecord(),
        bids_low=bids_low,
        bids_high=bids_high,
        outlook=outlook,
        curves=Curves(table, game.market, game.at_cost, offers, game.costs[:, game.first] * factors.to_numpy()),
        doubts={
            "Your own costs differ from those that your past bids imply": is_at_odds,
            "Much of the gain is lost if rivals' costs are at the low end": is_fragile,
            "No supplier's cost could be estimated": not game.is_known.any(),
            "Some prices are above any in the history": bool(expected.max() > np.nanmax(predictor.record.price)),
        },
    )


def _shifted(game: StepGame, by_unit: Array) -> Offers:
    return replace(game.bids, alpha=game.bids.alpha + by_unit[game.bids.unit])


def _without_guesses(game: StepGame, bids: Offers, record: Record) -> Offers:
    """A unit without a cost has MW that it never used, at a guessed price. They may be as cheap as the last it used."""
    most = np.fmax.reduce(record.dispatch, initial=0)
    is_guessed = (~game.is_known & (most > working_range(record)[0]))[bids.unit]
    is_used = (bids.starts() + bids.origins < most[bids.unit]) & (bids.sizes > 0)
    dearest_used = np.full(game.market.lower.shape, -np.inf)
    np.maximum.at(dearest_used.T, bids.unit, np.where(is_used, bids.alpha, -np.inf).T)
    last = dearest_used[:, bids.unit]
    return replace(bids, alpha=np.where(is_guessed & np.isfinite(last), np.minimum(bids.alpha, last), bids.alpha))


def _outlook(
    found: Estimate,
    predictor: StepPredictor,
    game: StepGame,
    offers: Offers,
    is_offered: Array,
    shifts: list[Array],
) -> tuple[pd.DataFrame, float]:
    """The cases at the expected demand, and the offers' gain over offering at cost if rivals' costs are low.

    Contracts count as struck at the expected price.
    """
    scenario, record = found.scenario, predictor.record
    owner = game.market.owner[is_offered.argmax()]
    own = game.market.owner == owner
    market = game.market.with_impacts(game.market.impacts * (np.arange(len(game.market.owners)) != owner))
    last_day = record.market.periods[-record.periods_a_day :]
    running = record.is_running[-len(last_day) :][advice.same_time_of_day(game.table.index, last_day)]
    rivals = {
        advice.EXPECTED: game.bids,
        advice.LOW_COSTS: _without_guesses(game, _shifted(game, shifts[0]), record),
        advice.HIGH_COSTS: _shifted(game, shifts[1]),
        advice.REPEATED: predictor.game(scenario, game.table, [], running).bids,
    }
    outcomes = {case: clear_market(market, theirs.with_units(offers, own)) for case, theirs in rivals.items()}
    expected, sold = outcomes[advice.EXPECTED], market.contracts[:, owner] * owner_factors(scenario).iloc[owner]
    outcomes = {advice.EXPECTED: expected, advice.AT_COST: clear_market(market, game.bids)} | outcomes

    def profit(result: Outcome) -> float:
        spot = paid_to_units(scenario, game.profits(result), result)[:, is_offered].sum(axis=1)
        return float((spot - sold * (result.price - expected.price)).mean())

    rows = {
        case: (profit(result), result.dispatch[:, is_offered].sum(axis=1).mean(), result.price.mean())
        for case, result in outcomes.items()
    }
    at_cost_if_low = clear_market(market, rivals[advice.LOW_COSTS].with_units(game.bids, own))
    return advice.outlook_table(rows), rows[advice.LOW_COSTS][0] - profit(at_cost_if_low)
