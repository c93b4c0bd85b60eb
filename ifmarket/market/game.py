"""A market together with its suppliers' costs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import (
    market_of,
    refuse_coupling,
    require_demand,
    require_served,
    require_slopes,
    with_bid_limits,
)
from ifmarket.market.costs import costs_from
from ifmarket.market.nash import check_slopes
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


def known_game(scenario: Scenario, table: pd.DataFrame, notes: list[str]) -> Game:
    """The game at the costs in suppliers.csv."""
    market, everyone = market_of(scenario, table, notes), np.ones(len(scenario.suppliers), bool)
    refuse_coupling(market.coupling)  # before any cost is asked for
    return checked(scenario, Game(table, market, costs_from(scenario, table, scenario.suppliers, everyone), everyone))
