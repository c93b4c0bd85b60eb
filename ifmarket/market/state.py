"""A market over many periods as arrays, and what comes of clearing it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.models.data import Array, Auction, Network
from ifmarket.models.program import Program, program_of


@dataclass(frozen=True)
class Market:
    """Everything but bids and costs. Arrays have a row for each period and a column for each unit, owner or bus."""

    periods: pd.Index
    units: Sequence[str]
    beta: Array
    lower: Array
    upper: Array
    owners: Sequence[str]
    owner: Array
    contracts: Array
    loads: Array
    site: Array
    demand_slope: float
    alpha_min: float
    alpha_max: float
    network: Network
    extensions: Sequence[Callable[[Any], object]] = ()
    impact: Mapping[str, float] = field(default_factory=dict)
    programs: dict[Any, Program] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def is_pool(self) -> bool:
        """One price and no added constraints: the case that has closed forms."""
        return len(self.network.buses) == 1 and not self.extensions

    @cached_property
    def demand(self) -> Array:
        return self.loads.sum(axis=1)

    @cached_property
    def holdings(self) -> Array:
        """Units by owners: 1 where the owner holds the unit."""
        return (self.owner[:, None] == np.arange(len(self.owners))).astype(float)

    @cached_property
    def impacts(self) -> Array:
        """H by owner, in the steps game."""
        return np.array([self.impact.get(owner, 0.0) for owner in self.owners])

    def with_impacts(self, impacts: Array) -> "Market":
        return replace(self, impact={owner: h for owner, h in zip(self.owners, impacts.tolist(), strict=True) if h})

    def take(self, rows: Any) -> "Market":
        """Some of the periods."""
        part = replace(
            self,
            periods=self.periods[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
            contracts=self.contracts[rows],
            loads=self.loads[rows],
        )
        if self.programs:
            part.programs.update({key: self.programs[key] for key in part.periods if key in self.programs})
        return part

    def auction(self, t: int) -> Auction:
        """Period t as the models read it."""

        def by_unit(values: Any) -> dict[str, Any]:
            return dict(zip(self.units, values, strict=True))

        return Auction(
            period=self.periods[t],
            beta=by_unit(self.beta.tolist()),
            p_min=by_unit(self.lower[t].tolist()),
            p_max=by_unit(self.upper[t].tolist()),
            owner=by_unit(self.owners[k] for k in self.owner),
            bus=by_unit(self.network.buses[k] for k in self.site),
            load=dict(zip(self.network.buses, self.loads[t].tolist(), strict=True)),
            contracts=dict(zip(self.owners, self.contracts[t].tolist(), strict=True)),
            demand_slope=self.demand_slope,
            alpha_min=self.alpha_min,
            alpha_max=self.alpha_max,
            network=self.network,
            extensions=self.extensions,
            impact=self.impact,
        )

    def program(self, t: int) -> Program:
        """Period t in matrix form. Running extensions is slow, so those programs are kept."""
        if not self.extensions:
            return program_of(self.auction(t))
        if self.periods[t] not in self.programs:
            self.programs[self.periods[t]] = program_of(self.auction(t))
        return self.programs[self.periods[t]]

    def by_unit(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.periods, list(self.units))


@dataclass(frozen=True)
class Outcome:
    """Cleared periods. `price` is load-weighted; `unit_price` is what each unit is paid.

    Away from a single price, `solutions` holds each period's program columns and row duals.
    """

    price: Array
    dispatch: Array
    unit_price: Array
    solutions: Sequence[tuple[Array, Array]] = ()

    def take(self, rows: Array) -> "Outcome":
        solutions = [self.solutions[t] for t in rows] if self.solutions else ()
        return Outcome(self.price[rows], self.dispatch[rows], self.unit_price[rows], solutions)

    def bus_prices(self, market: Market) -> Array:
        """Periods by buses."""
        if market.is_pool:
            return self.price[:, None]
        return np.array([y @ market.program(t).by_load for t, (_, y) in enumerate(self.solutions)])


def outcome_of(market: Market, programs: Sequence[Program], solutions: Sequence[tuple[Array, Array]]) -> Outcome:
    units = slice(len(market.units))
    return Outcome(
        np.array([program.hub @ y for program, (_, y) in zip(programs, solutions, strict=True)]),
        np.array([x[units] for x, _ in solutions]),
        np.array([program.unit_prices(y)[units] for program, (_, y) in zip(programs, solutions, strict=True)]),
        solutions,
    )


def unit_profits(market: Market, costs: Array, outcome: Outcome) -> Array:
    """Equation (6), before contracts and no-load costs."""
    return (outcome.unit_price - costs - market.beta / 2 * outcome.dispatch) * outcome.dispatch


def owner_profits(market: Market, costs: Array, outcome: Outcome) -> Array:
    """What each owner maximises. A contract's strike price is a constant, so it is left out."""
    return unit_profits(market, costs, outcome) @ market.holdings - market.contracts * outcome.price[:, None]


def is_marginal(dispatch: Array, lower: Array, upper: Array) -> Array:
    margin = 1e-8 * (1 + np.abs(dispatch))
    return (dispatch > lower + margin) & (dispatch < upper - margin)
