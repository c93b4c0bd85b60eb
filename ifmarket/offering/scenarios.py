"""Scenarios of the demand that an owner's rivals leave to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ifmarket import thresholds
from ifmarket.errors import InputError
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.offers import Offers
from ifmarket.models.data import Array
from ifmarket.offering.position import Fleet, Position, Supply
from ifmarket.regression import weighted_quantile

Residuals = Callable[[Array], Array]  # from prices to MW, as cases by prices


@dataclass(frozen=True)
class DemandErrors:
    """How demand may differ from its forecast in one period: normally, or by the user's own weighted `errors`."""

    sd: float
    errors: Array | None = None
    weights: Array | None = None

    def draws(self, cases: int = 1, count: int = thresholds.DEMAND_DRAWS) -> tuple[Array, Array]:
        """Errors as cases by draws, and each draw's weight. Each case gets other quantiles."""
        if self.errors is not None and self.weights is not None:
            return np.tile(self.errors, (cases, 1)), self.weights
        count = count if self.sd else 1
        offsets = (np.arange(cases) * 0.618 + 0.5) % 1
        return self.sd * ndtri((np.arange(count) + np.clip(offsets, 0.02, 0.98)[:, None]) / count), np.full(
            count, 1 / count
        )

    def quantiles(self, count: int) -> Array:
        """Equally likely errors."""
        levels = (np.arange(count) + 0.5) / count
        if self.errors is None or self.weights is None:
            return self.sd * ndtri(levels)
        return np.array([weighted_quantile(self.errors, self.weights, level) for level in levels])


def demand_errors(scenario: Scenario, table: pd.DataFrame, demand: Array) -> list[DemandErrors]:
    found = [DemandErrors(sd) for sd in column_of(table, "demand_sd", 0)]
    if scenario.demand_scenarios is not None:
        for t in np.flatnonzero(table.index.isin(scenario.demand_scenarios.index)).tolist():
            rows = scenario.demand_scenarios.loc[[table.index[t]]]
            errors, weights = rows["demand"].to_numpy() - demand[t], rows["weight"].to_numpy() / rows["weight"].sum()
            found[t] = DemandErrors(float(np.sqrt(errors**2 @ weights)), errors, weights)
    return found


@dataclass(frozen=True)
class Past:
    """Recent periods. `missed` is the MW by which rivals sold more than their fitted offers say.

    `published` are their real offers, if any. `levels` is how far the drivers moved each unit's offers.
    """

    position: Position
    day: Array
    minute: Array
    missed: Array
    published: Offers | None
    levels: Array

    def like(self, minute: float, before: float) -> Array:
        """The rows at about that time of day, on the latest days before the given one."""
        apart = np.abs(self.minute - minute)
        apart = np.minimum(apart, 24 * 60 - apart)
        days = np.unique(self.day[self.day < before])[-thresholds.SCENARIO_DAYS :]
        return np.flatnonzero(np.isin(self.day, days) & (apart <= max(thresholds.SCENARIO_MINUTES, apart.min())))

    def realised(self, row: int) -> Residuals:
        position, market = self.position, self.position.market
        supply = Supply(self.published or position.offers, row, ~position.own)
        left = market.demand[row] - (0 if self.published else self.missed[row])
        return lambda prices: (left - market.demand_slope * prices - supply.at(prices))[None]


def like_the_past(position: Position, t: int, levels: Array, past: Past, rows: Array) -> Residuals:
    """Rivals offer as they did in each of these rows, or miss their fitted offers by as much."""
    market, rivals = position.market, ~position.own
    if past.published:
        supplies, missed = [Supply(past.published, row, rivals, levels - past.levels[row]) for row in rows], np.zeros(1)
    else:
        supplies, missed = [Supply(position.offers, t, rivals)], past.missed[rows, None]
    return lambda prices: market.demand[t] - market.demand_slope * prices - missed - [s.at(prices) for s in supplies]


def with_price_errors(position: Position, t: int, fleet: Fleet, errors: Array, cap: float) -> Residuals:
    """Rivals make their expected offers, with all prices out by each of these errors."""
    market = position.market
    if market.is_pool:
        supply = Supply(position.offers, t, ~position.own)
        return lambda prices: market.demand[t] - market.demand_slope * prices - supply.at(prices - errors[:, None])
    paid, mw = _by_clearing(position, t, fleet, cap)
    return lambda prices: np.interp(
        prices - errors[:, None], paid, mw, left=fleet.quantities[-1] + abs(market.demand[t])
    )


def _by_clearing(position: Position, t: int, fleet: Fleet, cap: float) -> tuple[Array, Array]:
    """Rising prices at the owner's buses, and the MW that it sells at each, when it runs its units in merit order.

    Beyond its own range the curve goes on at its mean slope, so that an error in demand can move it either way.
    """
    market, points = position.market.take([t]), []
    for mw in np.linspace(fleet.quantities[-1], fleet.quantities[0], thresholds.NETWORK_POINTS):
        output = fleet.output(mw)
        limits = (np.where(position.own, output, limit) for limit in (market.lower, market.upper))
        held = replace(market, lower=next(limits), upper=next(limits), impact={})
        offers = position.offers.take([t]).with_units(Offers.of_lines(held, 0 * held.lower), position.own)
        try:
            paid = clear_market(held, offers).unit_price[0]
        except InputError:  # the market cannot do without more of the owner's output, or cannot take so much
            continue
        points.append((np.average(paid, weights=np.abs(output) + 1e-9 * position.own), mw))
    if not points:
        raise InputError(
            "The market does not clear at any output of the supplier in merit order, so it gets no offers."
        )
    paid, mw = np.array(points).T
    paid, span = np.maximum.accumulate(paid), np.ptp(fleet.quantities)
    rise, needs_owner = max(np.ptp(paid), 1e-6), mw[-1] > fleet.quantities[0]
    last = (max(cap, paid[-1]), mw[-1]) if needs_owner else (paid[-1] + rise, mw[-1] - span)
    return np.array([paid[0] - rise, *paid, last[0]]), np.array([mw[0] + span, *mw, last[1]])
