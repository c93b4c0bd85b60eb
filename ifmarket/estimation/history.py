"""The past as estimators see it: price, output, who was marginal, and each period's regime."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifmarket.errors import InputError, listing
from ifmarket.estimation import congestion, limits
from ifmarket.estimation.limits import State
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import column_of, grid_of, market_of, require_served, require_slopes, with_bid_limits
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import Drivers, drivers_of
from ifmarket.market.markup import ConstrainedRegimes, PoolRegimes, Regimes
from ifmarket.market.offers import Lines, fit_lines, price_band, with_offers
from ifmarket.market.state import Market
from ifmarket.models.data import Array

ASSUMED_RISE = 0.1
MOST_DOUBT = 0.02


@dataclass(frozen=True)
class History:
    """Arrays are periods by units. `units` holds each unit's `beta`, `beta_source` and inferred `p_min` and `p_max`.

    `faults` gives the reason why a whole period cannot be used, or "". `price` is the load-weighted price.
    `submitted` holds the bids on record, or the lines fitted to offers, and is NaN where there are none.
    """

    scenario: Scenario
    market: Market
    units: pd.DataFrame
    drivers: Drivers
    price: Array
    unit_price: Array
    dispatch: Array
    state: Array
    regimes: Regimes
    faults: Array
    submitted: Array

    @property
    def bids(self) -> Array:
        """The intercept of the line through each unit's price and output. Only a marginal unit bid exactly that."""
        return self.unit_price - self.market.beta * self.dispatch

    @property
    def typical_price(self) -> float:
        return typical(self.price)

    def under(self, **changes: object) -> "History":
        """The same outcomes, read with other slopes, owners or contracts."""
        market = replace(self.market, **changes)  # type: ignore[arg-type]
        return replace(
            self, market=market, units=self.units.assign(beta=market.beta), regimes=self.regimes.under(market)
        )


def typical(prices: Array) -> float:
    """The scale of prices: their median size."""
    sizes = np.abs(prices[np.isfinite(prices)])
    return float(np.median(sizes) or sizes.mean() or 1.0) if len(sizes) else 1.0


@dataclass(frozen=True)
class _Outcomes:
    """What was recorded, or follows from the past bids. `paid` is known only where bids were cleared."""

    bus_prices: Array
    dispatch: Array
    bids: Array
    paid: Array | None = None


def has_history(scenario: Scenario) -> bool:
    return any(table is not None for table in (scenario.dispatch, scenario.bids, scenario.offers))


def read_history(scenario: Scenario, notes: list[str]) -> History:
    """Reconstruct the history from price and dispatch, else from bids or offers."""
    if not has_history(scenario):
        raise InputError(
            "dispatch.csv is missing, so there is no history to learn from. Give past output with a price column in "
            "market.csv, or past bids in bids.csv or offers.csv."
        )
    given = scenario.suppliers.assign(p_max=_capacities(scenario, notes))
    market = market_of(scenario, scenario.market, notes, given)
    source = np.where(np.isnan(market.beta), "assumed", "given").astype(object)
    bus_prices = _recorded_prices(scenario, market)
    dispatch = grid_of(scenario.dispatch, market.periods, given.index)
    lines = offered_lines(scenario, market) if scenario.offers is not None else None
    if lines is not None:
        source[np.isnan(market.beta) & ~np.isnan(lines.beta)] = "estimated"
        is_offered = lines.upper > 0
        market = replace(
            market,
            beta=np.where(np.isnan(market.beta), lines.beta, market.beta),
            lower=np.where(is_offered, lines.lower, market.lower),
            upper=np.where(is_offered, lines.upper, market.upper if scenario.dispatch is not None else 0),
        )
        market = replace(market, lower=np.minimum(market.lower, market.upper))
    elif scenario.dispatch is None:
        require_slopes(scenario, market)
    size = limits.sizes_of(dispatch if lines is None else np.fmax(dispatch, lines.upper), column_of(given, "p_max"))
    scale = typical(bus_prices if lines is None or np.isfinite(bus_prices).any() else lines.level)
    assumed = ASSUMED_RISE * scale / np.where(size > 0, size, size.max() or 1)
    market = replace(market, beta=np.where(np.isnan(market.beta), assumed, market.beta))

    bids = grid_of(scenario.bids, market.periods, given.index) if lines is None else lines.bids(market.beta)
    outcomes = _outcomes(scenario, market, _Outcomes(bus_prices, dispatch, bids))
    units = pd.DataFrame({"beta": market.beta, "beta_source": source, "p_max": given["p_max"]}, given.index)
    return _reconstruct(scenario, market, units, outcomes, lines is not None, notes)


def _capacities(scenario: Scenario, notes: list[str]) -> Array:
    """Each unit's p_max. One that the unit often passed by far cannot be right, and gives way to its largest output."""
    p_max, names = column_of(scenario.suppliers, "p_max"), scenario.suppliers.index
    if scenario.dispatch is None or not scenario.settings.limits:
        return p_max
    dispatch = grid_of(scenario.dispatch, scenario.market.index, names)
    is_over = dispatch > np.where(p_max > 0, limits.OUTGROWN * p_max, np.inf)
    for i in np.flatnonzero(is_over.any(axis=0)).tolist():
        count, t = is_over[:, i].sum(), int(np.nanargmax(dispatch[:, i]))
        is_wrong = count >= limits.LEAST_READINGS
        notes.append(
            f"{scenario.place('dispatch', scenario.market.index[t], names[i])}: {dispatch[t, i]:g} MW is far above "
            f"the p_max of {p_max[i]:g}. "
            + (f"So are {count:,} readings in all, and this one replaces p_max." if is_wrong else "Check both.")
        )
        p_max[i] = dispatch[t, i] if is_wrong else p_max[i]
    return p_max


def offered_lines(scenario: Scenario, market: Market) -> Lines:
    """Lines through the scenario's past step offers."""
    assert scenario.offers is not None
    band, prices = scenario.settings.offer_band, column_of(scenario.market, "price")
    pieces = with_offers(market, scenario.offers, np.full(market.lower.shape, np.nan))[1]
    if band is None and np.isnan(prices).all():  # the middle of the offered MW stands in for the price
        order = np.argsort(np.where(pieces.is_step, pieces.alpha, np.inf), axis=1)
        price, size = (np.take_along_axis(a, order, axis=1) for a in (pieces.alpha, pieces.upper * pieces.is_step))
        below = np.cumsum(np.where(price > 0, size, 0), axis=1)
        prices = price[np.arange(len(price)), np.argmax(below >= below[:, -1:] / 2, axis=1)][below[:, -1] > 0]
    return fit_lines(pieces, price_band(prices if len(prices) else np.zeros(1)) if band is None else (band[0], band[1]))


def _recorded_prices(scenario: Scenario, market: Market) -> Array:
    """Periods by buses: the network's, else the columns of prices.csv, else the one price."""
    if len(market.network.buses) > 1:
        return grid_of(scenario.prices, market.periods, list(market.network.buses))
    return column_of(scenario.market, "price")[:, None] if scenario.prices is None else scenario.prices.to_numpy()


def _outcomes(scenario: Scenario, market: Market, recorded: _Outcomes) -> _Outcomes:
    """Fill in price and dispatch from the bids, where the scenario does not record both."""
    has_prices, has_dispatch = np.isfinite(recorded.bus_prices).any(), scenario.dispatch is not None
    if has_prices and has_dispatch:
        return recorded
    if scenario.bids is None and scenario.offers is None:
        lack = scenario.lacks("market", "price") if len(market.network.buses) == 1 else "prices.csv is missing."
        raise InputError(f"Past bids follow from price and dispatch together. {lack}")
    is_known = (np.isnan(recorded.bids) & (market.upper > market.lower)).sum(axis=1) == 0
    rows = np.flatnonzero(is_known & ~np.isnan(market.demand))
    if not len(rows):
        if not has_prices or not market.is_pool:
            raise InputError(
                f"No period has both its demand and every supplier's bid. {scenario.lacks('market', 'demand')}"
                if np.isnan(market.demand).all()
                else "bids.csv: no period has every supplier's bid."
            )
        output = (recorded.bus_prices[:, _sites(scenario, market)] - np.nan_to_num(recorded.bids)) / market.beta
        return replace(
            recorded, dispatch=np.where(is_known[:, None], np.clip(output, market.lower, market.upper), np.nan)
        )
    part = market.take(rows)
    require_served(scenario, scenario.market, part)
    cleared = clear_market(part, np.nan_to_num(recorded.bids[rows]))
    dispatch, paid = np.full((2, *market.lower.shape), np.nan)
    prices = np.full(recorded.bus_prices.shape, np.nan)
    dispatch[rows], paid[rows], prices[rows] = cleared.dispatch, cleared.unit_price, cleared.bus_prices(part)
    return _Outcomes(prices, dispatch, recorded.bids, paid)


def _sites(scenario: Scenario, market: Market) -> Array:
    """Each unit's column of the recorded prices."""
    if len(market.network.buses) > 1 or scenario.prices is None:
        return market.site
    return scenario.prices.columns.get_indexer(pd.Index(scenario.suppliers["bus"]))


def _reconstruct(
    scenario: Scenario, market: Market, units: pd.DataFrame, seen: _Outcomes, has_offers: bool, notes: list[str]
) -> History:
    site = _sites(scenario, market)
    unit_price = seen.bus_prices[:, site]
    state, dispatch, units = _states(scenario, market, units, seen, unit_price, notes)
    marginal, faults = _marginal_sets(market, state)
    loads = market.loads
    tolerance = congestion.price_tolerance(seen.bus_prices, scenario.settings.island_tolerance)
    regimes: Regimes
    if len(market.network.buses) == 1 and scenario.prices is not None:
        if scenario.extensions:
            raise InputError("prices.csv without lines.csv means price islands, on which extensions cannot be carried.")
        loads = grid_of(scenario.loads, market.periods, scenario.prices.columns)
        if np.isnan(loads).all():
            loads = np.nan_to_num(dispatch) @ (site[:, None] == np.arange(loads.shape[1]))
        regimes = PoolRegimes(market, marginal, congestion.find_islands(seen.bus_prices, loads, site, tolerance))
        faults[np.isnan(unit_price).any(axis=1)] = congestion.UNREAD
    elif market.is_pool:
        regimes = PoolRegimes(market, marginal)
    else:
        shadow = None if scenario.shadow_prices is None else scenario.shadow_prices.reindex(market.periods)
        reader = congestion.Congestion(market, dispatch, marginal, seen.bus_prices, shadow, seen.bids, tolerance)
        regimes = ConstrainedRegimes.of(market, reader)
        unit_price, faults = reader.unit_price, np.where(faults == "", reader.faults, faults)
    if has_offers:
        on_line = seen.bids + market.beta * dispatch
        unit_price = np.where(marginal & ~np.isnan(on_line), on_line, unit_price)

    weights = np.where(np.isnan(seen.bus_prices), 0, np.maximum(np.nan_to_num(loads, nan=1), 1e-12))
    with np.errstate(invalid="ignore"):
        price = np.nansum(seen.bus_prices * (weights / weights.sum(axis=1, keepdims=True)), axis=1)
    price[~weights.any(axis=1)] = np.nan
    gap = np.abs(dispatch.sum(axis=1) + market.demand_slope * price - market.demand) > 0.05 * np.abs(market.demand)
    if gap.mean() > 0.1:
        notes.append(
            f"Demand differs from these suppliers' total output by over 5% in {gap.sum():,} periods. "
            "A forecast should hold only the demand that they serve."
        )
    implied = np.where(marginal, unit_price - market.beta * dispatch, np.nan)
    market = with_bid_limits(
        scenario, market, np.concatenate([np.fmin.reduce(implied), np.fmax.reduce(implied), price])
    )
    drivers = drivers_of(scenario, scenario.market)
    return History(scenario, market, units, drivers, price, unit_price, dispatch, state, regimes, faults, seen.bids)


def _states(
    scenario: Scenario, market: Market, units: pd.DataFrame, seen: _Outcomes, unit_price: Array, notes: list[str]
) -> tuple[Array, Array, pd.DataFrame]:
    """Each reading's state, the dispatch with idle meters set to zero, and the units with their working limits."""
    p_min, p_max = column_of(scenario.suppliers, "p_min"), column_of(units, "p_max")
    size = limits.sizes_of(seen.dispatch, p_max)
    error = limits.meter_error(seen.dispatch, market.lower, market.upper, size)
    state = limits.states_of(seen.dispatch, market.lower, market.upper, error * size)
    low = high = np.full(len(units), np.nan)
    if scenario.settings.limits and seen.paid is None and scenario.offers is None:
        # Strategy, a full line or an added constraint can hold output nearly steady, so loose piles need noisy meters.
        is_constrained = seen.bus_prices.shape[1] > 1 or not market.is_pool
        only_exact = error == limits.EXACT and (is_constrained or limits.has_exact_meters(seen.dispatch))
        drivers = drivers_of(scenario, scenario.market).values
        low, high = limits.infer_limits(state, seen.dispatch, unit_price, drivers, p_min, p_max, only_exact)
    if error > limits.EXACT:
        notes.append(
            f"Some meters read below zero or above capacity, so a reading within {100 * error:.2g}% of a unit's size "
            "from a limit counts as at that limit."
        )
    if (is_inferred := ~np.isnan(low) | ~np.isnan(high)).any():
        notes.append(
            f"Working limits were inferred for {listing(units.index[is_inferred])}: see p_min and p_max in costs.csv."
        )
    if (is_silent := (state == State.UNREAD).all(axis=0)).any():
        notes.append(f"There is no output on record for {listing(units.index[is_silent])}, so the history omits them.")
        state[:, is_silent] = State.UNAVAILABLE
    dispatch = np.where((state == State.OFF) | (state == State.UNAVAILABLE), 0.0, seen.dispatch)
    high = np.where(np.isnan(high) & (p_max > column_of(scenario.suppliers, "p_max")), p_max, high)
    return state, dispatch, units.assign(p_min=low, p_max=high)


def _marginal_sets(market: Market, state: Array) -> tuple[Array, Array]:
    """Who was marginal. An unread unit is taken to be as it usually is, and a period is lost if that matters to H."""
    marginal, is_unread = state == State.MARGINAL, state == State.UNREAD
    faults = np.full(len(market), "", object)
    if is_unread.any():
        usually = marginal.sum(axis=0) / np.maximum((~is_unread).sum(axis=0), 1)
        marginal = np.where(is_unread, usually > 0.5, marginal)
        weight = 1 / np.maximum(market.beta, 1e-12)
        faults[is_unread @ (weight * (usually % 1 > 0)) > MOST_DOUBT * (marginal @ weight)] = congestion.UNREAD
    return marginal, faults
