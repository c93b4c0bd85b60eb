"""The paper's game at costs that are known."""

from copy import copy
from dataclasses import replace

import numpy as np

from ifmarket.caveats import warn
from ifmarket.errors import InputError, listing
from ifmarket.games.lines.equilibrium.nash import check_slopes
from ifmarket.games.own_costs import owner_of
from ifmarket.games.stage import Stage
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.market.assembly import (
    column_of,
    coupling_of,
    market_of,
    require_slopes,
    require_storage,
    with_bid_limits,
    with_checked_demand,
)
from ifmarket.market.costs import costs_from
from ifmarket.market.coupling import Coupling
from ifmarket.market.horizon import Horizon
from ifmarket.market.state import Market
from ifmarket.market.submitted import bid_market
from ifmarket.models.data import Array


def _at_availability(scenario: Scenario, market: Market, units: Array) -> Market:
    """A must-run unit with no slope does not bid. Its slope is then any, as it is never marginal."""
    require_storage(scenario, units)
    warn(f"{listing(scenario.suppliers.index[units])} do not bid, and run at their availability.")
    if np.isinf(market.upper[:, units]).any():
        raise InputError("suppliers.csv, column p_max: a must-run unit needs one, or a column in availability.csv.")
    return replace(market, lower=np.where(units, market.upper, market.lower), beta=np.where(units, 1.0, market.beta))


def refuse_coupling(coupling: Coupling | None) -> None:
    if coupling is not None:
        raise InputError(
            f"The paper's game takes each period alone, and this scenario has {listing(coupling.names())}. "
            "Use the steps game, with --game steps, or remove them."
        )


def checked(horizon: Horizon, market: Market, costs: Array, is_known: Array | bool = True) -> Stage:
    """The stage with its bid limits settled, once it is fit to be played. Assumed costs are held within them."""
    refuse_coupling(market.coupling)
    require_slopes(horizon.scenario, market)
    check_slopes(market)
    market = with_bid_limits(horizon.scenario, with_checked_demand(horizon, market), np.where(is_known, costs, np.nan))
    costs = np.where(is_known, costs, np.clip(costs, market.alpha_min, market.alpha_max))
    return Stage.of_lines(horizon, market, costs, is_known)


def known_stage(horizon: Horizon) -> Stage:
    """At the costs in suppliers.csv."""
    scenario, market = horizon.scenario, market_of(horizon)
    refuse_coupling(market.coupling)  # before any cost is asked for
    if (is_scheduled := (scenario.kinds != DISPATCHABLE).to_numpy() & np.isnan(market.beta)).any():
        market = _at_availability(scenario, market, is_scheduled)
    return checked(horizon, market, costs_from(horizon, scenario.suppliers, np.ones(len(market.units), bool)))


def response_stage(scenario: Scenario, supplier: str) -> tuple[Stage, int, Array]:
    """The stage on which only the owner's costs are known, that owner's number, and its rivals' bids."""
    owner = owner_of(scenario, supplier)
    if scenario.bids is None:
        raise InputError(
            "bids.csv is missing. A best response answers the rivals' lines. `equilibrium` needs no bids, "
            "and `run --supplier` works from past step offers or dispatch."
        )
    refuse_coupling(coupling_of(scenario, scenario.bids.index))
    if scenario.offers is not None:
        warn("offers.csv was not used: a best response answers the lines in bids.csv.")
        scenario = copy(scenario)
        scenario.offers = None
    own = (scenario.owners == owner).to_numpy()
    horizon, market, bids = bid_market(scenario, own)
    require_slopes(scenario, replace(market, beta=column_of(scenario.suppliers, "beta")))
    check_slopes(market)
    costs = costs_from(horizon, scenario.suppliers, own)
    market = with_bid_limits(scenario, market, np.concatenate([bids.alpha[:, ~own].ravel(), costs[:, own].ravel()]))
    stage = Stage.of_lines(horizon, market, np.nan_to_num(costs), ~np.isnan(costs.sum(axis=0)))
    return stage, market.owners.index(owner), bids.alpha
