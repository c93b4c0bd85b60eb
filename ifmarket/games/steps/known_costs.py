"""The steps game at costs that are known, with no history to show anyone's offers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket.errors import InputError, listing
from ifmarket.games.steps.curves import game_of, saved_curves, saved_impacts
from ifmarket.games.steps.equilibrium import StepGame
from ifmarket.games.steps.estimation.evidence import Curve
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.market.assembly import (
    column_of,
    market_of,
    require_demand,
    require_served,
    require_storage,
    with_flat_ends,
)
from ifmarket.market.costs import costs_from, drivers_of
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market


def at_listed_costs(scenario: Scenario, table: pd.DataFrame, listed: pd.DataFrame, notes: list[str]) -> StepGame:
    """`listed` has costs and impacts as suppliers.csv does. A unit's cost is flat unless it has a `beta`."""
    market, count = _market(scenario, table, listed, notes), len(scenario.suppliers)
    if not market.impact:
        notes.append('No owner has an impact, so each takes the price as given. Give one in a column "impact".')
    beta = column_of(listed.reindex(scenario.suppliers.index), "beta", 0)
    market = with_flat_ends(replace(market, beta=beta), np.zeros(count, bool))
    costs = costs_from(scenario, table, listed, np.ones(count, bool))
    return StepGame(table, market, Offers.of_lines(market, costs), costs, np.arange(count))


def at_saved_costs(
    scenario: Scenario, table: pd.DataFrame, costs: pd.DataFrame, steps: pd.DataFrame | None, notes: list[str]
) -> StepGame:
    """`costs` and `steps` are tables like those that `estimate` writes."""
    names = scenario.suppliers.index
    means = np.eye(len(drivers_of(scenario, table).terms))[np.zeros(len(names), int)]
    free = Curve(np.zeros(2), np.zeros(1), means[0, 1:], 0.0)
    curves = dict.fromkeys(np.flatnonzero(scenario.kinds != DISPATCHABLE).tolist(), free)
    curves |= saved_curves(scenario, costs, steps, means, notes)
    if lacking := [name for i, name in enumerate(names) if i not in curves]:
        raise InputError(f"costs: none is known for {listing(lacking)}, and there is no history to show their offers.")
    offers, market = [curves[i] for i in range(len(names))], _market(scenario, table, costs, notes)
    game = game_of(scenario, table, market, offers, curves, means, np.full(len(names), -1))
    return game.bidding_cost(game.is_known)


def _market(scenario: Scenario, table: pd.DataFrame, impacts: pd.DataFrame, notes: list[str]) -> Market:
    market = market_of(scenario, table, notes).committing().with_impacts(saved_impacts(scenario, impacts))
    require_storage(scenario, True)
    require_demand(scenario, table, market)
    require_served(scenario, table, market)
    return market
