"""`clear`."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ifmarket.commands.outcome_tables import TIMED_OUT, auction_notes, outcome_tables
from ifmarket.commands.result import Result, amount, distinct, per_mwh, record
from ifmarket.errors import InputError, listing
from ifmarket.inputs.numbers import MOST_REPORTED, report
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.market.assembly import (
    column_of,
    grid_of,
    market_of,
    require_demand,
    require_served,
    require_slopes,
    require_storage,
    with_flat_ends,
)
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import costs_from
from ifmarket.market.losses import as_given, at_node
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.market.step_offers import with_offers
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import SolverChoice, solver_for


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Clearing(Result):
    """`market` has demand, price and cost as bid. The next five tables are None where there is one price.

    `variables` holds those that extensions added, and is None if there are none. `stored` is the MWh in storage at
    each period's end. Under commitment, `commitment` is 1 where a unit is on, and `make_whole` has its payment.
    """

    command = "clear"
    market: pd.DataFrame
    dispatch: pd.DataFrame
    prices: pd.DataFrame | None = None
    energy_prices: pd.DataFrame | None = None
    congestion_prices: pd.DataFrame | None = None
    flows: pd.DataFrame | None = None
    shadow_prices: pd.DataFrame | None = None
    variables: pd.DataFrame | None = None
    stored: pd.DataFrame | None = None
    commitment: pd.DataFrame | None = None
    make_whole: pd.DataFrame | None = None

    def headline(self) -> list[str]:
        price = self.market["price"]
        span = f", from {amount(price.min())} to {amount(price.max())}" if len(price) > 1 else ""
        count = f"{len(price):,} period{'s' * (len(price) > 1)}"
        lines = [f"Over {count} the mean price is {amount(price.mean())} {per_mwh(self.scenario)}{span}."]
        if self.make_whole is not None:
            total = f"{amount(self.make_whole['make_whole'].sum())} {self.scenario.settings.currency}".strip()
            lines.append(f"Make-whole payments to units that prices leave at a loss come to {total}.")
        if "gap" in self.market and (self.market["status"] == TIMED_OUT).any():
            lines.append("This is the best schedule found within the time limit. It is not proven optimal.")
        return lines

    def views(self) -> dict[str, pd.DataFrame]:
        columns = ["demand", "price", "price_low", "price_high", "regret", "status", "gap", "shed", "cost"]
        views = {"Market": self.market.filter(columns)}
        return views if self.make_whole is None else views | {"Make-whole payments": self.make_whole}


def clear(scenario: Scenario, *, solver: SolverChoice = None, executor: Executor | None = None) -> Clearing:
    """Clear the scenario's offers or bids. A supplier with neither bids its cost."""
    scenario = at_node(scenario)
    notes, chosen = warnings_of(scenario), solver_for("clear", scenario.settings, solver)
    table, market, pieces = bid_market(scenario, notes)
    outcome = clear_market(market, pieces, chosen, executor)
    is_forced = (pieces.lower > 0) & pieces.is_step & (pieces.alpha > outcome.unit_value[:, pieces.unit] + 1e-6)
    if is_forced.any():
        names = np.array(market.units)[np.unique(pieces.unit[is_forced.any(axis=0)])]
        notes.append(
            f"p_min forced on steps of {listing(names)} that are above the price. Empty it to clear on offers alone."
        )
    tables = outcome_tables(scenario, table, market, pieces, outcome)
    return Clearing(
        scenario=as_given(scenario),
        warnings=distinct(auction_notes(scenario, tables) + notes),
        summary=record(scenario, chosen, "closed-form" if market.is_pool else "highs"),
        **tables,
    )


def periods_with_bids(scenario: Scenario) -> pd.DataFrame:
    """The periods of the offers or bids, else of the history, else of the forecast."""
    given = [table.index for table in (scenario.offers, scenario.bids) if table is not None]
    if not given:
        return scenario.forecast if scenario.market.empty and scenario.forecast is not None else scenario.market
    table = scenario.market[scenario.market.index.isin(given[0].append(given[1:]))]
    if scenario.forecast is not None and table.index.isin(scenario.forecast.index).all():
        return table.combine_first(scenario.forecast.loc[table.index]).reindex(table.index)
    return table


def bid_market(scenario: Scenario, notes: list[str], own: Array | bool = False) -> tuple[pd.DataFrame, Market, Offers]:
    """The periods to clear, their market, and the bid curves. The `own` units need not have bid."""
    table, units = periods_with_bids(scenario), scenario.suppliers.index
    market = market_of(scenario, table, notes).committing()
    require_demand(scenario, table, market)
    is_stepped = units.isin(() if scenario.offers is None else scenario.offers["supplier"])
    has_bids = units.isin(() if scenario.bids is None else scenario.bids.columns) & ~is_stepped
    burns_fuel = (scenario.kinds == DISPATCHABLE).to_numpy()
    has_costs = ~np.isnan(column_of(scenario.suppliers, "theta1")) | (scenario.offers is None) | ~burns_fuel
    at_cost, is_absent = ~(is_stepped | has_bids | own) & has_costs, ~(is_stepped | has_bids | own | has_costs)
    if scenario.bids is not None and (is_stepped & units.isin(scenario.bids.columns)).any():
        notes.append("Suppliers that are in both offers.csv and bids.csv were cleared on their offers.")
    for where, fate in ((at_cost & burns_fuel & ~at_cost.all(), "bid their cost"), (is_absent, "do not run")):
        if where.any():
            notes.append(f"There are no bids or offers for {listing(units[where])}, so they {fate}.")
    require_storage(scenario, at_cost)
    require_slopes(scenario, market, has_bids)
    if (is_flat := at_cost & burns_fuel & np.isnan(market.beta)).any():
        notes.append(f"beta is not given for {listing(units[is_flat])}. Their marginal cost was taken as flat.")

    bids = grid_of(scenario.bids, table.index, units)
    bids = np.where(at_cost, costs_from(scenario, table, scenario.suppliers, at_cost), bids)
    if (is_missing := np.isnan(bids) & has_bids & np.logical_not(own) & (market.upper != 0)).any():
        places = [scenario.place("bids", table.index[t], units[i]) for t, i in np.argwhere(is_missing)[:MOST_REPORTED]]
        messages = [
            f"{place}: the bid is missing. If the unit was off, give it an availability of 0." for place in places
        ]
        raise InputError(*report(messages, int(is_missing.sum())))
    beta, bids = np.nan_to_num(market.beta), np.nan_to_num(bids)
    lower, upper = np.where(is_absent, 0, market.lower), np.where(is_absent, 0, market.upper)
    market = with_flat_ends(replace(market, beta=beta, lower=lower, upper=upper), is_stepped)
    market, pieces = (
        (market, Offers.of_lines(market, bids))
        if scenario.offers is None
        else with_offers(market, scenario.offers, bids)
    )
    require_served(scenario, table, market)
    return table, market, pieces
