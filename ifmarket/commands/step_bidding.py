"""`equilibrium` under the steps game."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.outcome_tables import no_load_costs, outcome_tables
from ifmarket.errors import InputError, listing
from ifmarket.forecast.step_curves import game_of, saved_curves, saved_impacts
from ifmarket.forecast.step_predictor import StepPredictor
from ifmarket.history.outcomes import has_history
from ifmarket.history.record import read_record
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import market_of, require_demand, require_served
from ifmarket.market.costs import drivers_of
from ifmarket.market.regret import regret_share
from ifmarket.market.state import Outcome, is_marginal
from ifmarket.market.step_game import StepGame, best_response_gains, offered_steps

CONJECTURE = "Each owner is taken to expect the price impact that the history shows."


def saved_game(
    scenario: Scenario, table: pd.DataFrame, costs: pd.DataFrame, steps: pd.DataFrame | None, notes: list[str]
) -> StepGame:
    """Everyone bids its cost. A history gives the offers of minimum loads, and of the units without a cost."""
    impacts, names = saved_impacts(scenario, costs), scenario.suppliers.index
    if has_history(scenario):
        record = read_record(scenario, [])
        predictor = StepPredictor(record, impacts, saved_curves(scenario, costs, steps, record.drivers.means, notes))
        game = predictor.game(scenario, table, notes)
        if not game.is_known.all():
            notes.append(f"No cost is known for {listing(names[~game.is_known])}. They offer as they lately have.")
        return game.bidding_cost(game.is_known)

    means = np.eye(len(drivers_of(scenario, table).terms))[np.zeros(len(names), int)]
    curves = saved_curves(scenario, costs, steps, means, notes)
    if lacking := [name for i, name in enumerate(names) if i not in curves]:
        raise InputError(f"costs: none is known for {listing(lacking)}, and there is no history to show their offers.")
    market = market_of(scenario, table, notes).with_impacts(impacts)
    require_demand(scenario, table, market)
    require_served(scenario, table, market)
    game = game_of(scenario, table, market, list(curves.values()), curves, means, np.full(len(names), -1))
    return game.bidding_cost(game.is_known)


def step_tables(scenario: Scenario, game: StepGame, outcome: Outcome) -> dict[str, Any]:
    """The fields of an `Equilibrium`. A unit's bid is the price of its first step above minimum load."""
    market, names = game.market, np.array(game.market.units)
    tables = outcome_tables(scenario, game.table, market, game.bids, outcome)
    is_at_cap = is_marginal(outcome.dispatch, *market.limits) & (outcome.unit_price >= market.alpha_max)
    gain, regrets = np.nan, game.regrets(outcome)
    profits = game.profits(outcome) - no_load_costs(scenario, market)
    if market.is_pool:
        offers = offered_steps(game, outcome)
        gain = best_response_gains(replace(game, market=replace(market, impact={})), offers, outcome).max(axis=1)
    tables["market"] = tables["market"].assign(
        at_cap=["; ".join(names[row]) for row in is_at_cap],
        regret=regrets.max(axis=1),
        regret_share=regret_share(regrets, profits @ market.holdings),
        regret_proven=True,
        status="equilibrium",
        best_response_gain=gain,
    )
    bids = np.clip(game.bids.alpha[:, game.first] + game.markups(outcome), market.alpha_min, market.alpha_max)
    return tables | {"bids": market.by_unit(bids), "profits": market.by_unit(np.where(game.is_known, profits, np.nan))}
