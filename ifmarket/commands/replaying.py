"""The estimate put to the test: its equilibrium for recent periods, beside what really happened."""

import pandas as pd

from ifmarket.commands.estimating import Estimate
from ifmarket.estimation.fitted_game import fitted_game, replayable
from ifmarket.market.clearing import clear_market
from ifmarket.market.nash import find_equilibrium
from ifmarket.market.stationary import stationary_bids

REPLAYED = 168


def replay(found: Estimate) -> pd.DataFrame:
    """The `price` of each of the last periods, and the `modelled` price at the estimated costs."""
    history = found._fitted.evidence.history
    game = fitted_game(found.scenario, replayable(history, [])[-REPLAYED:], found.costs, [], history)
    # On a network, proving each period an equilibrium would take minutes and seldom move the price.
    bids = (find_equilibrium if game.market.is_pool else stationary_bids)(game.market, game.costs)[0]
    actual = pd.Series(history.price, history.market.periods)[game.table.index]
    return pd.DataFrame({"price": actual, "modelled": clear_market(game.market, bids).price})
