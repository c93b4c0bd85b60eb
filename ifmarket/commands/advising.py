"""What one supplier can expect from its offers, and what it stands to lose if its rivals surprise it."""

import numpy as np
import pandas as pd

from ifmarket.commands.clearing import no_load_costs
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.result import amount
from ifmarket.errors import listing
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
AT_ODDS = 0.1


def with_own_costs(found: Estimate, units: list[str], notes: list[str]) -> pd.DataFrame:
    """The estimate, with these units' costs replaced by those in suppliers.csv where it has them."""
    drivers, costs = found._fitted.evidence.history.drivers, found.costs.copy()
    terms = drivers.terms
    given = found.scenario.suppliers.reindex(index=units, columns=terms)
    if len(estimated := given.index[given["theta1"].isna() & costs.loc[units, "theta1"].notna()]):
        notes.append(
            f"Your own costs for {listing(estimated)} are estimated like everyone else's. "
            "Give theta1 and theta2 in suppliers.csv if you know them."
        )
    given = given.dropna(subset="theta1")
    rows = costs.index.get_indexer(given.index)
    for k, term in enumerate(terms[1:], 1):
        if len(flat := given.index[given[term].isna() & (drivers.columns[rows, k] != "")]):
            notes.append(f"suppliers.csv gives theta1 but no {term} for {listing(flat)}, so {term} was taken as 0.")
    costs.loc[given.index, terms] = given.fillna(0.0)
    costs.loc[given.index, "cost"] = np.nansum(given.to_numpy() * drivers.means[rows], axis=1)
    costs.loc[given.index, ["cost_low", "cost_high"]] = np.nan
    return costs


def is_at_odds(found: Estimate, used: Estimate, notes: list[str]) -> bool:
    """Whether a cost that the user gave lies well outside its estimate's interval. One of the two is then wrong."""
    own, implied = used.costs["cost"], found.costs["cost"]
    slack = AT_ODDS * np.maximum(implied.abs(), AT_ODDS * found._fitted.evidence.history.typical_price)
    is_outside = (own < found.costs["cost_low"] - slack) | (own > found.costs["cost_high"] + slack)
    if gaps := [f"{name} ({amount(own[name])} against {amount(implied[name])})" for name in own.index[is_outside]]:
        notes.append(
            f"At the history's mean fuel price, your own cost differs from what past bids imply for {listing(gaps)}. "
            "Yours was used. If it is right, your rivals' estimates may be off as well."
        )
    return bool(gaps)


def outlook(
    found: Estimate, game: Game, bids: Array, outcome: Outcome, offers: pd.DataFrame, units: list[str]
) -> pd.DataFrame:
    """The owner's mean profit, output and price if it submits the offers, and its rivals do various things.

    Contracts count as struck at the expected price, so they add nothing when that price comes true. Likewise,
    a unit without a known cost adds only the change in its profit.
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
    fixed = np.where(game.is_known, no_load_costs(scenario, market), unit_profits(market, game.costs, outcome))
    rows = {}
    for case, result in outcomes.items():
        spot = (unit_profits(market, game.costs, result) - fixed)[:, own].sum(axis=1)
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
