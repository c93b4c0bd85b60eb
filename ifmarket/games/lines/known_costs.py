"""A market together with its suppliers' costs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifmarket.errors import InputError, listing
from ifmarket.games.lines.equilibrium.nash import check_slopes
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.market.assembly import (
    market_of,
    refuse_coupling,
    require_demand,
    require_served,
    require_slopes,
    require_storage,
    with_bid_limits,
)
from ifmarket.market.costs import costs_from
from ifmarket.market.state import Market
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Game:
    """`table` holds the periods' demand and drivers. Where `is_known` is false, a unit's cost is a stand-in."""

    table: pd.DataFrame
    market: Market
    costs: Array
    is_known: Array


def periods_to_bid(scenario: Scenario) -> pd.DataFrame:
    return scenario.market if scenario.forecast is None else scenario.forecast


def checked(scenario: Scenario, game: Game) -> Game:
    """The game with its bid limits settled, once it is fit to be played."""
    refuse_coupling(game.market.coupling)
    require_slopes(scenario, game.market)
    check_slopes(game.market)
    require_demand(scenario, game.table, game.market)
    require_served(scenario, game.table, game.market)
    market = with_bid_limits(scenario, game.market, game.costs[:, game.is_known])
    return Game(
        game.table,
        market,
        np.clip(game.costs, market.alpha_min, market.alpha_max, out=game.costs.copy(), where=~game.is_known),
        game.is_known,
    )


def _at_availability(scenario: Scenario, market: Market, units: Array, notes: list[str]) -> Market:
    """A must-run unit with no slope does not bid. Its slope is then any, as it is never marginal."""
    require_storage(scenario, units)
    notes.append(f"{listing(scenario.suppliers.index[units])} do not bid, and run at their availability.")
    if np.isinf(market.upper[:, units]).any():
        raise InputError("suppliers.csv, column p_max: a must-run unit needs one, or a column in availability.csv.")
    return replace(market, lower=np.where(units, market.upper, market.lower), beta=np.where(units, 1.0, market.beta))


def known_game(scenario: Scenario, table: pd.DataFrame, notes: list[str]) -> Game:
    """The game at the costs in suppliers.csv."""
    market, everyone = market_of(scenario, table, notes), np.ones(len(scenario.suppliers), bool)
    refuse_coupling(market.coupling)  # before any cost is asked for
    if (is_scheduled := (scenario.kinds != DISPATCHABLE).to_numpy() & np.isnan(market.beta)).any():
        market = _at_availability(scenario, market, is_scheduled, notes)
    return checked(scenario, Game(table, market, costs_from(scenario, table, scenario.suppliers, everyone), everyone))
