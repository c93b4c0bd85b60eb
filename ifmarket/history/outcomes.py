"""Past prices and output: as recorded, or from clearing the past bids."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifmarket.errors import InputError
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import column_of, grid_of, require_served, require_slopes
from ifmarket.market.clearing import clear_market
from ifmarket.market.horizon import Horizon
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.market.step_offers import with_offers
from ifmarket.models.data import Array


@dataclass(frozen=True)
class Outcomes:
    """Periods by buses, and by units. `is_cleared` if they were not recorded, but follow from the bids."""

    bus_prices: Array
    dispatch: Array
    is_cleared: bool = False

    @property
    def is_whole(self) -> bool:
        return bool(np.isfinite(self.bus_prices).any() and np.isfinite(self.dispatch).any())


def has_history(scenario: Scenario) -> bool:
    return any(table is not None for table in (scenario.dispatch, scenario.bids, scenario.offers))


def require_history(scenario: Scenario) -> None:
    if not has_history(scenario):
        raise InputError(
            "dispatch.csv is missing, so there is no history to learn from. Give past output with a price column in "
            "market.csv, or past bids in bids.csv or offers.csv."
        )


def sites_of(scenario: Scenario, market: Market) -> Array:
    """Each unit's column of the recorded prices."""
    if len(market.network.buses) > 1 or scenario.prices is None:
        return market.site
    return scenario.prices.columns.get_indexer(pd.Index(scenario.suppliers["bus"]))


def on_record(scenario: Scenario, market: Market) -> Outcomes:
    """The prices are those of the network's buses, else the columns of prices.csv, else the one price."""
    if len(market.network.buses) > 1:
        prices = grid_of(scenario.prices, market.periods, list(market.network.buses))
    else:
        prices = column_of(scenario.market, "price")[:, None] if scenario.prices is None else scenario.prices.to_numpy()
    return Outcomes(prices, grid_of(scenario.dispatch, market.periods, list(market.units)))


def recorded_outcomes(scenario: Scenario, market: Market) -> Outcomes:
    """What is on record, completed from the step offers and the lines that were bid."""
    recorded = on_record(scenario, market)
    if recorded.is_whole:
        return recorded
    bids = grid_of(scenario.bids, market.periods, list(market.units))
    has_bids = np.isfinite(bids).sum(axis=0) > 0
    require_slopes(scenario, market, has_bids)
    if market.coupling is not None:  # the auction schedules storage that does not bid
        bids[:, market.coupling.is_storage & ~has_bids] = 0
        has_bids |= market.coupling.is_storage
    market = replace(market, beta=np.nan_to_num(market.beta)).committing()
    if scenario.offers is None:
        return completed(scenario, market, recorded, Offers.of_lines(market, bids))
    is_absent = ~has_bids & ~np.isin(market.units, scenario.offers["supplier"])
    market = replace(market, lower=np.where(is_absent, 0, market.lower), upper=np.where(is_absent, 0, market.upper))
    market, pieces = with_offers(market, scenario.offers, bids)
    return completed(scenario, market, recorded, pieces)


def completed(scenario: Scenario, market: Market, recorded: Outcomes, bids: Offers) -> Outcomes:
    """Fill in price and dispatch from the bids, where the scenario does not record both."""
    has_prices = np.isfinite(recorded.bus_prices).any()
    if has_prices and scenario.dispatch is not None:
        return recorded
    if scenario.bids is None and scenario.offers is None:
        lack = scenario.lacks("market", "price") if len(market.network.buses) == 1 else "prices.csv is missing."
        raise InputError(f"Past bids follow from price and dispatch together. {lack}")
    is_known = (np.isnan(bids.alpha) & (bids.upper > bids.lower)).sum(axis=1) == 0
    bids = replace(bids, alpha=np.nan_to_num(bids.alpha))
    rows = np.flatnonzero(is_known & ~np.isnan(market.demand))
    if not len(rows):
        if not has_prices or not market.is_pool:
            raise InputError(
                f"No period has both its demand and every supplier's bid. {scenario.lacks('market', 'demand')}"
                if np.isnan(market.demand).all()
                else "bids.csv: no period has every supplier's bid."
            )
        output = bids.supply_at(recorded.bus_prices[:, sites_of(scenario, market)])
        return replace(recorded, dispatch=np.where(is_known[:, None], output, np.nan))
    part = market.take(rows)
    require_served(Horizon.history(scenario), part)
    cleared = clear_market(part, bids.take(rows))
    dispatch, prices = np.full(market.lower.shape, np.nan), np.full(recorded.bus_prices.shape, np.nan)
    dispatch[rows], prices[rows] = cleared.dispatch, cleared.bus_prices(part)
    return Outcomes(prices, dispatch, is_cleared=True)
