"""Predicting a day from the days before it, by fitting the game to them and solving it.

There are several ways to fit it. Each makes its prediction here; a backtest chooses among them on earlier days.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ifmarket.estimation import estimators
from ifmarket.estimation.evidence import ALONE, AT_CAP, Evidence
from ifmarket.estimation.history import History
from ifmarket.estimation.limits import State
from ifmarket.estimation.problem import Problem
from ifmarket.estimation.regression import robust_line, weighted_median
from ifmarket.market.assembly import column_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import Drivers
from ifmarket.market.nash import find_equilibrium
from ifmarket.market.state import Market, Outcome
from ifmarket.market.stationary import stationary_bids
from ifmarket.models.data import Array

# Half-lives in days: of each unit's evidence, and of the evidence on the level that all costs share.
UNIT_MEMORIES = (np.inf, 2.0, 0.5)
LEVEL_MEMORIES = (0.5, 0.125)
CALIBRATION_DAYS = 14
STARTING_UP = 0.03
MOST_ROUNDS = 4


class Choice(NamedTuple):
    """`market` is "as given", "hedged" or "contested". An infinite `level_half_life` means no recalibration."""

    market: str
    half_life: float
    level_half_life: float


@dataclass(frozen=True)
class Periods:
    """All that a predictor may know of the periods: `market` holds served demand, and no outcome is among it."""

    market: Market
    drivers: Drivers
    is_running: Array


@dataclass(frozen=True)
class Fit:
    """A fitted game for some periods, with demand as served. Its prices are held within `reach`."""

    market: Market
    costs: Array
    reach: tuple[float, float] = (-np.inf, np.inf)
    checks_regret: bool = False

    def take(self, rows: slice) -> "Fit":
        return replace(self, market=self.market.take(rows), costs=self.costs[rows])

    def clear(self, bids: Array) -> Outcome:
        outcome = clear_market(replace(self.market, demand_slope=0.0), bids)
        return replace(outcome, price=np.clip(outcome.price, *self.reach))

    def solve(self) -> Outcome:
        market = self.market
        outcome = self.clear(stationary_bids(market, self.costs, is_served=True)[0])
        if not self.checks_regret:
            return outcome
        # Owners bid against the demand before it responded to price, which follows only from the price.
        for _ in range(MOST_ROUNDS if market.demand_slope else 1):
            before = outcome.price
            elastic = replace(market, loads=market.loads + market.demand_slope * before[:, None])
            outcome = self.clear(find_equilibrium(elastic, self.costs)[0])
            if np.allclose(outcome.price, before, 1e-3):
                break
        return outcome

    def rescaled(self, shift: float, scale: float) -> "Fit":
        """The game whose prices are shift + scale times these, at the same dispatch."""
        market = self.market
        floor, cap = shift + scale * market.alpha_min, shift + scale * market.alpha_max
        market = replace(
            market, beta=scale * market.beta, demand_slope=market.demand_slope / scale, alpha_min=floor, alpha_max=cap
        )
        return Fit(market, shift + scale * self.costs, (shift + scale * self.reach[0], shift + scale * self.reach[1]))


def fits(problem: Problem, periods: Periods, past: Array, per_day: float) -> Iterator[tuple[Choice, Fit]]:
    """Each way to fit the game. `periods` are the history's rows `past`, and then the day to predict."""
    history, known = problem.evidence.history, len(past)
    age = np.arange(len(history.market), 0, -1) / per_day
    theta = estimators.least_squares(problem, None)
    for half_life in UNIT_MEMORIES:
        weights = np.maximum(0.5 ** (age / half_life), 1e-100)
        structures = {"as given": _as_given(problem, theta, periods, weights)}
        if history.market.is_pool and np.isfinite(half_life):
            structures["hedged"] = _hedged(history, periods, weights)
        elif history.market.is_pool:
            contested = _contested(problem.evidence, periods, structures["as given"])
            yield Choice("contested", half_life, np.inf), contested.take(slice(known, None))
        for name, fit in structures.items():
            day = fit.take(slice(known, None))
            yield Choice(name, half_life, np.inf), day
            seen = history.price[past]
            if not history.market.is_pool or np.isnan(seen).all():
                continue
            # Whatever the game leaves out moves all prices together, so the last fortnight rescales all costs together.
            is_read = ~np.isnan(seen)
            fitted, seen = fit.take(slice(known)).solve().price[is_read], seen[is_read]
            scale = float(np.clip(robust_line(fitted, seen, np.ones(len(seen)))[1], 0.01, 100))
            for memory in LEVEL_MEMORIES:
                shift = weighted_median(seen - scale * fitted, 0.5 ** (age[past[is_read]] / memory))
                yield Choice(name, half_life, memory), day.rescaled(shift, scale)


def _running_market(history: History, periods: Periods, p_min: Array, p_max: Array) -> Market:
    """The periods' market, with idle units off and limits stretched where the served demand needs it."""
    market, is_running = periods.market, periods.is_running
    upper = np.where(is_running, np.fmin(market.upper, p_max), 0)
    if history.scenario.availability is None:
        upper = np.where(is_running & ~np.isnan(p_max), p_max, upper)
    lower = np.where(is_running, np.minimum(np.fmax(market.lower, p_min), upper), 0)
    if history.scenario.settings.limits:
        with np.errstate(divide="ignore", invalid="ignore"):
            lower = lower * np.clip(np.nan_to_num(market.demand / lower.sum(axis=1), nan=1), 0, 1)[:, None]
            upper = upper * np.maximum(np.nan_to_num(market.demand / upper.sum(axis=1), posinf=1), 1)[:, None]
    past = history.market
    return replace(market, beta=past.beta, lower=lower, upper=upper, alpha_min=past.alpha_min, alpha_max=past.alpha_max)


def _as_given(problem: Problem, theta: Array, periods: Periods, weights: Array) -> Fit:
    """The market as the scenario describes it, at the estimated costs plus each unit's recent drift from them."""
    evidence, history = problem.evidence, problem.evidence.history
    market = _running_market(history, periods, column_of(history.units, "p_min"), column_of(history.units, "p_max"))
    drivers = np.where(np.isnan(periods.drivers.values), history.drivers.means, periods.drivers.values)
    costs, errors = (drivers * theta).sum(axis=2), problem.errors(theta)
    implied = history.bids - np.nan_to_num(evidence.markup)
    for i in range(len(market.units)):
        ran = np.isin(history.state[:, i], [State.MARGINAL, State.AT_MINIMUM, State.AT_MAXIMUM]) & ~np.isnan(
            implied[:, i]
        )
        if problem.is_fitted[i, 0]:
            costs[:, i] -= np.average(errors[:, i], weights=weights * problem.is_observed[:, i])
        elif not ran.any():
            costs[:, i] = history.typical_price
        elif (history.state[ran, i] == State.AT_MAXIMUM).mean() > 0.9:
            costs[:, i] = market.alpha_min
        else:
            costs[:, i] = weighted_median(implied[ran, i], weights[ran])
    return Fit(market, costs)


def _contested(evidence: Evidence, periods: Periods, fit: Fit) -> Fit:
    """The game that `run` solves: an owner may withhold until idle units come in, or as far as the cap."""
    history, given = evidence.history, periods.market
    is_waiting = ~periods.is_running & (given.lower == 0) & (history.dispatch > 0).any(axis=0)
    upper = np.where(is_waiting, np.fmin(given.upper, column_of(history.units, "p_max")), fit.market.upper)
    # Best responses are slow, and change little unless owners have been seen to go that far.
    has_pivots = not evidence.set_aside.filter([ALONE, AT_CAP]).empty
    return Fit(replace(fit.market, upper=upper), fit.costs, checks_regret=has_pivots and evidence.fits)


def _hedged(history: History, periods: Periods, weights: Array) -> Fit:
    """A market whose scenario omits contracts and imports.

    Owners have sold their recent output forward, and imports respond as much as the fleet does. Each unit's line
    is refitted to its recent output, with demand as the instrument.
    """
    dispatch, served = history.dispatch, history.dispatch.sum(axis=1)
    is_read = ~np.isnan(history.price + served)
    level, slope = robust_line(served[is_read], history.price[is_read], weights[is_read]) if is_read.any() else (0, 0)
    explained = level + max(slope, 1e-9) * served
    beta, costs = history.market.beta.copy(), np.full(len(history.units), history.typical_price)
    p_min, p_max = np.full((2, len(beta)), np.nan)
    for i in range(len(beta)):
        ran = is_read & ~np.isin(history.state[:, i], [State.OFF, State.UNAVAILABLE])
        if ran.sum() > 5:
            output, price = dispatch[ran, i], explained[ran]
            p_min[i], p_max[i] = np.quantile(output, STARTING_UP), output.max()
            start, rise = robust_line(price, output, weights[ran])
            beta[i] = 1 / np.clip(rise, 0.01 * np.abs(output).max() / history.typical_price, 1e3 / beta[i])
            centre = np.average(price, weights=weights[ran])
            costs[i] = centre - beta[i] * (start + rise * centre)
    market = _running_market(history, periods, p_min, p_max)
    usual = np.nan_to_num(dispatch).T @ weights / (weights @ (np.abs(np.nan_to_num(dispatch)) > 0) + 1e-300)
    imports = max(market.demand_slope, float(np.mean(periods.is_running @ (1 / beta))))
    limits = {"alpha_min": min(market.alpha_min, 2 * costs.min()), "alpha_max": max(market.alpha_max, 2 * costs.max())}
    market = replace(
        market, beta=beta, contracts=periods.is_running * usual @ market.holdings, demand_slope=imports, **limits
    )
    # Lines that were fitted to past prices say nothing beyond them.
    return Fit(market, np.tile(costs, (len(market), 1)), tuple(np.nanquantile(history.price, [0.01, 0.99])))
