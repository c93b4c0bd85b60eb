"""`equilibrium` under the steps game."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.estimating import Estimate
from ifmarket.commands.outcome_tables import TIMED_OUT, no_load_costs, outcome_tables, paid_to_units
from ifmarket.errors import check_choice, listing
from ifmarket.games.steps.curves import saved_curves, saved_impacts
from ifmarket.games.steps.equilibrium import StepGame, best_response_gains, offered_steps
from ifmarket.games.steps.known_costs import at_listed_costs, at_saved_costs
from ifmarket.games.steps.prediction import StepPredictor
from ifmarket.history.outcomes import has_history
from ifmarket.history.record import read_record
from ifmarket.inputs.folder import load_costs, load_steps
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.losses import owner_factors, to_node, unit_factors
from ifmarket.market.regret import regret_share
from ifmarket.market.state import Outcome, is_marginal

CONJECTURE = "Each owner is taken to expect its price impact, as the history or suppliers.csv gives it."
Costs = Estimate | pd.DataFrame | str | Path


def table_of(costs: Costs) -> pd.DataFrame:
    return costs.costs if isinstance(costs, Estimate) else load_costs(costs)


def are_steps(costs: pd.DataFrame) -> bool:
    return "game" in costs and bool((costs["game"] == "steps").any())


def plays_steps(scenario: Scenario, game: str | None, costs: Costs | None) -> bool:
    """As the argument says, else as the costs were estimated, else as the settings say."""
    check_choice("game", game or "auto", ("auto", "lines", "steps"))
    if game not in (None, "auto"):
        return game == "steps"
    return scenario.settings.estimate.get("game") == "steps" if costs is None else are_steps(table_of(costs))


def step_game_for(scenario: Scenario, table: pd.DataFrame, costs: Costs | None, notes: list[str]) -> StepGame:
    estimates = scenario.suppliers if costs is None else to_node(scenario, table_of(costs))
    if costs is None or not are_steps(estimates):
        return at_listed_costs(scenario, table, estimates, notes)
    steps = costs.steps if isinstance(costs, Estimate) else load_steps(costs)
    steps = None if steps is None else to_node(scenario, steps)
    if has_history(scenario):
        return _with_history(scenario, table, estimates, steps, notes)
    return at_saved_costs(scenario, table, estimates, steps, notes)


def _with_history(
    scenario: Scenario, table: pd.DataFrame, costs: pd.DataFrame, steps: pd.DataFrame | None, notes: list[str]
) -> StepGame:
    """Everyone bids its cost. A history gives the offers of minimum loads, and of the units without a cost."""
    impacts, names = saved_impacts(scenario, costs), scenario.suppliers.index
    record = read_record(scenario, [])
    predictor = StepPredictor(record, impacts, saved_curves(scenario, costs, steps, record.drivers.means, notes))
    game = predictor.game(scenario, table, notes)
    if (is_lacking := ~game.is_known & ~record.is_scheduled).any():
        notes.append(f"No cost is known for {listing(names[is_lacking])}. They offer as they lately have.")
    return game.bidding_cost(game.is_known)


def step_tables(scenario: Scenario, game: StepGame, outcome: Outcome) -> dict[str, Any]:
    """The fields of an `Equilibrium`. A unit's bid is the price of its first step above minimum load."""
    market, names = game.market, np.array(game.market.units)
    tables = outcome_tables(scenario, game.table, market, game.bids, outcome)
    is_at_cap = is_marginal(outcome.dispatch, *market.limits) & (outcome.unit_price >= market.alpha_max)
    by_owner = owner_factors(scenario).to_numpy()
    gain, regrets = np.nan, game.regrets(outcome) * by_owner
    profits = paid_to_units(scenario, game.profits(outcome) - no_load_costs(scenario, market, outcome), outcome)
    if market.is_pool and not market.beta.any():
        offers = offered_steps(game, outcome)
        gains = best_response_gains(replace(game, market=replace(market, impact={})), offers, outcome)
        gain = (gains * by_owner).max(axis=1)
    tables["market"] = tables["market"].assign(
        at_cap=["; ".join(names[row]) for row in is_at_cap],
        regret=regrets.max(axis=1),
        regret_share=regret_share(regrets, profits @ market.holdings),
        regret_proven="commitment" not in tables,
        status=np.where(
            tables["market"].get("status", pd.Series("", market.periods)) == TIMED_OUT, TIMED_OUT, "equilibrium"
        ),
        best_response_gain=gain,
    )
    bids = np.clip(game.bids.alpha[:, game.first] + game.markups(outcome), market.alpha_min, market.alpha_max)
    bids = bids * unit_factors(scenario).to_numpy()
    return tables | {"bids": market.by_unit(bids), "profits": market.by_unit(np.where(game.is_known, profits, np.nan))}
