"""What either game has to say about the periods that are bid for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.caveats import Urgent
from ifmarket.commands.bidding import Equilibrium
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.outcome_tables import no_load_costs
from ifmarket.commands.result import amount
from ifmarket.errors import InputError, listing
from ifmarket.history.record import Record
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.losses import unit_factors
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.offering.strategy import Strategy

EXPECTED, AT_COST = "these offers", "bidding at cost"
LOW_COSTS, HIGH_COSTS = "rivals' costs are at the low end", "rivals' costs are at the high end"
REPEATED = "rivals repeat their past bids"


@dataclass(frozen=True)
class Curves:
    """Supply at cost and as bid. The curves are referred to the price's node, so that they make a merit order.

    `costs` are in each unit's own money. They are what its bid compares with, and NaN where none is known.
    """

    table: pd.DataFrame
    market: Market
    at_cost: Offers
    as_bid: Offers
    costs: Array


@dataclass(frozen=True)
class TrackRecord:
    """What such offers gained on recent days over offering at cost, for each hour. None if they were not tested."""

    gain: float | None = None
    method: str = "At a single price, the backtest command tests it."


def track_record_of(strategy: Strategy) -> TrackRecord:
    if not strategy.share:
        return TrackRecord(0.0, "The advice is to offer at cost.")
    if not len(strategy.past_gains):
        return TrackRecord()
    gains = strategy.past_gains
    return TrackRecord(
        float(gains.mean()),
        f"It gained on {(gains > 0).sum()} of the last {len(gains)} days. The model had seen them, which may flatter.",
    )


@dataclass(frozen=True)
class Advice:
    """`equilibrium` has the price's interval. `doubts` are the game's own reasons to trust it less."""

    equilibrium: Equilibrium
    offers: pd.DataFrame
    bids_low: pd.DataFrame
    bids_high: pd.DataFrame
    outlook: pd.DataFrame | None
    curves: Curves
    doubts: dict[str, bool]
    strategy: Strategy | None = None
    track_record: TrackRecord = TrackRecord()


def fleet_of(scenario: Scenario, supplier: str) -> list[str]:
    """All the units of the supplier's owner."""
    return scenario.units_of(str(scenario.owners[scenario.units_of(supplier)[0]]))


def units_to_offer(costs: pd.DataFrame, units: list[str], supplier: str | None, notes: list[str]) -> list[str]:
    """Those of the units that have a cost."""
    offered = [name for name in units if pd.notna(costs.at[name, "theta1"])]
    if not offered:
        raise InputError(f"The history gives no cost for {listing(units)}. Give theta1 in suppliers.csv to get offers.")
    if supplier is not None and (lacking := [name for name in units if name not in offered]):
        notes.append(
            f"There are no offers for {listing(lacking)}, as the history shows no cost. "
            "Give their theta1 in suppliers.csv to get some."
        )
    return offered


def with_own_costs(record: Record, costs: pd.DataFrame, units: list[str]) -> pd.DataFrame:
    """The estimate, with these units' costs replaced by those in suppliers.csv where it has them."""
    drivers, costs = record.drivers, costs.copy()
    given = record.scenario.suppliers.reindex(index=units, columns=drivers.terms).dropna(subset="theta1")
    means = drivers.means[costs.index.get_indexer(given.index)]
    costs.loc[given.index, drivers.terms] = given.fillna(0.0)
    costs.loc[given.index, "cost"] = np.nansum(given.to_numpy() * means, axis=1)
    costs.loc[given.index, ["cost_low", "cost_high"]] = np.nan
    return costs


def note_own_costs(found: Estimate, units: list[str], notes: list[str]) -> None:
    """Say which of the user's own costs suppliers.csv leaves open, in whole or in part."""
    drivers = found._findings.record.drivers
    given = found.scenario.suppliers.reindex(index=units, columns=drivers.terms)
    if len(estimated := given.index[given["theta1"].isna() & found.costs.loc[units, "theta1"].notna()]):
        notes.append(
            f"Your own costs for {listing(estimated)} are estimated like everyone else's. "
            "Give theta1 and theta2 in suppliers.csv if you know them."
        )
    given = given.dropna(subset="theta1")
    rows = found.costs.index.get_indexer(given.index)
    for k, term in enumerate(drivers.terms[1:], 1):
        if len(flat := given.index[given[term].isna() & (drivers.columns[rows, k] != "")]):
            notes.append(f"suppliers.csv gives theta1 but no {term} for {listing(flat)}, so {term} was taken as 0.")


def is_at_odds(found: Estimate, own: pd.Series, column: str, notes: list[str]) -> bool:
    """Whether a cost that the user gave lies well outside its estimate's interval. One of the two is then wrong."""
    unaided = found._findings.unaided.loc[own.index]
    implied, low, high = (unaided[column + end] for end in ("", "_low", "_high"))
    slack = thresholds.AT_ODDS * np.maximum(implied.abs(), thresholds.AT_ODDS * found._findings.record.typical_price)
    is_outside = (own < low - slack) | (own > high + slack)
    own, implied = (costs * unit_factors(found.scenario)[own.index] for costs in (own, implied))
    if gaps := [f"{name} ({amount(own[name])} against {amount(implied[name])})" for name in own.index[is_outside]]:
        notes.append(
            Urgent(
                f"At the history's mean fuel price, your own cost differs from what past bids imply for "
                f"{listing(gaps)}. "
                "Yours was used. If it is right, your rivals' estimates may be off as well."
            )
        )
    return bool(gaps)


def bid_interval(scenario: Scenario, market: Market, bids: pd.DataFrame, down: Array, up: Array) -> list[pd.DataFrame]:
    """The units' own `bids`, moved by these amounts at the node, and held within the bid limits."""
    factors = unit_factors(scenario).to_numpy()
    return [
        market.by_unit(np.maximum(bids.to_numpy() + down * factors, market.alpha_min * factors)),
        market.by_unit(np.minimum(bids.to_numpy() + up * factors, market.alpha_max * factors)),
    ]


def outlook_table(rows: dict[str, tuple[float, float, float]]) -> pd.DataFrame:
    """From the mean profit, output and price in each case."""
    table = pd.DataFrame.from_dict(rows, "index", columns=["profit", "output", "price"]).rename_axis("case")
    return table.assign(change=table["profit"] - rows[EXPECTED][0])[["profit", "change", "output", "price"]]


def over_scenarios(
    scenario: Scenario, market: Market, outlook: pd.DataFrame, strategy: Strategy, own: Array
) -> pd.DataFrame:
    """The outlook with its two main cases as means over the scenarios. The others move with them."""
    means, columns = strategy.periods.mean(), ["profit", "output", "price", "profit_p10", "profit_p90"]
    table = outlook.drop(columns="change")
    table = (table - table.loc[EXPECTED] + means[table.columns]).reindex(columns=columns)
    table.loc[EXPECTED] = means[columns]
    table.loc[AT_COST] = means[[f"{name}_at_cost" for name in columns]].to_numpy()
    table[["profit", "profit_p10", "profit_p90"]] -= no_load_costs(scenario, market).mean(axis=0) @ (
        own * unit_factors(scenario).to_numpy()
    )
    table.insert(1, "change", table["profit"] - table["profit"][EXPECTED])
    return table


def same_time_of_day(periods: pd.Index, past: pd.Index) -> Array:
    """For each period, the position of the past one at its time of day. Without times, the past ones in turn."""
    if isinstance(periods, pd.DatetimeIndex) and isinstance(past, pd.DatetimeIndex):
        ahead, before = (np.asarray(times.hour * 60 + times.minute) for times in (periods, past))
        return np.array([np.abs(before - minute).argmin() for minute in ahead])
    return np.arange(len(periods)) % len(past)
