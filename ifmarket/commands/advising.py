"""What one supplier can expect from its offers, and what it stands to lose if its rivals surprise it."""

import numpy as np
import pandas as pd

from ifmarket.commands.clearing import no_load_costs
from ifmarket.commands.estimating import Estimate
from ifmarket.estimation.fitted_game import fitted_game, past_bids, replayable
from ifmarket.inputs.periods import step_of
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.game import Game
from ifmarket.market.offers import with_offers
from ifmarket.market.state import Outcome, unit_profits
from ifmarket.market.stationary import passed_on
from ifmarket.models.data import Array

EXPECTED, AT_COST = "these offers", "bidding at cost"


def with_own_costs(found: Estimate, units: list[str], notes: list[str]) -> pd.DataFrame:
    """The estimate, with these units' costs replaced by those in suppliers.csv where it has them."""
    suppliers, costs = found.scenario.suppliers.reindex(units), found.costs.copy()
    known = suppliers.index[~np.isnan(column_of(suppliers, "theta1"))]
    terms = [str(name) for name in costs if str(name).startswith("theta") and not str(name).endswith(("_low", "_high"))]
    costs.loc[known, terms] = suppliers.reindex(index=known, columns=terms).fillna(0.0)
    costs.loc[known, ["cost_low", "cost_high"]] = np.nan
    if len(known) < len(units):
        notes.append(
            "Your own costs are estimated like everyone else's. Give theta1 and theta2 "
            "in suppliers.csv if you know them."
        )
    return costs


def outlook(
    found: Estimate, game: Game, bids: Array, outcome: Outcome, offers: pd.DataFrame, units: list[str]
) -> pd.DataFrame:
    """The owner's mean profit, output and price if it submits the offers, and its rivals do various things.

    Contracts count as struck at the expected price, so they add nothing when that price comes true.
    """
    market, scenario = game.market, found.scenario
    is_offered = np.isin(market.units, units)
    owner = market.owner[is_offered.argmax()]
    own = market.owner == owner
    ends = [
        np.nan_to_num(column_of(found.costs, end) - column_of(found.costs, "cost")) * ~own
        for end in ("cost_low", "cost_high")
    ]
    low, high = passed_on(market, bids, outcome, np.broadcast_to(np.array(ends)[:, None], (2, *bids.shape)))
    rivals = {
        EXPECTED: bids,
        "rivals' costs are at the low end": low,
        "rivals' costs are at the high end": high,
        "rivals repeat their past bids": _repeated(found, game),
    }
    outcomes = {
        case: clear_market(*with_offers(market, offers, np.where(own, bids, theirs))) for case, theirs in rivals.items()
    }
    outcomes = {
        EXPECTED: outcomes[EXPECTED],
        AT_COST: clear_market(market, np.where(is_offered, game.costs, bids)),
    } | outcomes
    rows = {}
    for case, result in outcomes.items():
        spot = (unit_profits(market, game.costs, result) - no_load_costs(scenario, market))[:, own & game.is_known].sum(
            axis=1
        )
        profit = spot - market.contracts[:, owner] * (result.price - outcome.price)
        rows[case] = profit.mean(), result.dispatch[:, own].sum(axis=1).mean(), result.price.mean()
    table = pd.DataFrame.from_dict(rows, "index", columns=["profit", "output", "price"]).rename_axis("case")
    return table.assign(change=table["profit"] - rows[EXPECTED][0])[["profit", "change", "output", "price"]]


def _repeated(found: Estimate, game: Game) -> Array:
    """For each period, the latest bids made at its time of day. Without times, those of the last periods, in turn."""
    history, periods = found._fitted.evidence.history, game.market.periods
    table = replayable(history, [])
    if len(earlier := table[~table.index.isin(periods)]):
        table = earlier
    step = step_of(table.index)
    table = table[-(max(1, pd.Timedelta(days=1) // step) if step else len(periods)) :]
    bids = past_bids(history, fitted_game(found.scenario, table, found.costs, [], history))
    rows = np.arange(len(periods)) % len(table)
    if isinstance(periods, pd.DatetimeIndex) and isinstance(table.index, pd.DatetimeIndex):
        ahead, past = (np.asarray(times.hour * 60 + times.minute) for times in (periods, table.index))
        rows = np.array([np.abs(past - minute).argmin() for minute in ahead])
    return bids[rows]
