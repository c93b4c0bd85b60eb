"""The one identity: bid = cost + H (P - K). Equilibrium, estimation and reports all get H from here.

H is how far an owner's prices fall when it sells one more MW and the other marginal units re-clear. It holds
while the same units are marginal and the same constraints bind. That is a regime.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ifmarket.market.state import Market, Outcome, is_marginal
from ifmarket.models.data import Array
from ifmarket.models.program import Program


class Regimes(Protocol):
    """The regime of each period. Results have a row for each period and a column for each unit."""

    def markup(self, dispatch: Array) -> Array:
        """H (P - K). NaN where no marginal rival can take up the owner's output, so that H is infinite."""

    def own_effect(self) -> Array:
        """The diagonal of H."""

    def pass_through(self, cost_change: Array) -> Array:
        """How the marginal units' equilibrium bids move with their costs."""


@dataclass(frozen=True)
class PoolRegimes:
    """One price, or one in each island: H = 1 / (demand slope + sum of 1/beta over rivals' marginal units)."""

    market: Market
    marginal: Array
    islands: Array | None = None

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        """For each unit in each period, a number for its island and one for its owner's units in that island."""
        island = np.broadcast_to(np.arange(len(self.marginal))[:, None], self.marginal.shape)
        if self.islands is None:
            return island, island * len(self.market.owners) + self.market.owner
        island = island * (self.islands.max() + 1) + self.islands
        pair = island * len(self.market.owners) + self.market.owner
        return island, np.unique(pair, return_inverse=True)[1].reshape(pair.shape)

    def _over_island(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True) if self.islands is None else _sums(self._groups[0], values)

    def _over_owner(self, values: Array) -> Array:
        return values if len(self.market.owners) == len(self.market.units) else _sums(self._groups[1], values)

    def _island_share(self) -> Array | float:
        """Contracts and the demand slope belong to the whole market. An island takes its share of the load."""
        if self.islands is None:
            return 1.0
        return (
            self._over_island(self.market.loads[:, self.market.site] / np.bincount(self.market.site)[self.market.site])
            / np.maximum(self.market.demand, 1e-300)[:, None]
        )

    @cached_property
    def _own(self) -> Array:
        return self._over_owner(self.marginal / self.market.beta)

    @cached_property
    def _rivals(self) -> Array:
        """1/H: the MW that everyone else adds for a unit rise in price."""
        rivals = self._over_island(self.marginal / self.market.beta) - self._own
        return np.where(rivals > 1e-12 * self._own, rivals, 0) + self.market.demand_slope * self._island_share()

    def net_output(self, dispatch: Array) -> Array:
        return self._over_owner(dispatch) - self.market.contracts[:, self.market.owner] * self._island_share()

    def own_effect(self) -> Array:
        return np.divide(1, self._rivals, out=np.full(self._rivals.shape, np.nan), where=self._rivals > 0)

    def markup(self, dispatch: Array) -> Array:
        return self.own_effect() * self.net_output(dispatch)

    def _balance(self, at_zero: Array, demand: Array | float) -> Array:
        """Each unit's markup once markets clear. `at_zero` is the owner's net output at zero price and markup."""
        total = np.maximum(self._own + self._rivals, 1e-300)
        kept = self._rivals / total / self._over_owner(np.ones(at_zero.shape))  # so that an owner counts once
        slope = self._over_island(kept * self._own) + self.market.demand_slope * self._island_share()
        price = np.divide(demand - self._over_island(kept * at_zero), slope, out=np.zeros(slope.shape), where=slope > 0)
        return np.where(self._own + self._rivals > 0, (at_zero + self._own * price) / total, 0)

    def pass_through(self, cost_change: Array) -> Array:
        cost_change = cost_change * self.marginal
        return cost_change + self._balance(self._over_owner(-cost_change / self.market.beta), 0.0)

    def stationary_markup(self, costs: Array, dispatch: Array) -> Array:
        """The markups at which every gradient is zero, if these units stay marginal and the rest keep their output."""
        at_zero = self.net_output(np.where(self.marginal, -costs / self.market.beta, dispatch))
        return self._balance(at_zero, (self.market.demand - self.market.contracts.sum(axis=1))[:, None])


def _sums(group: Array, values: Array) -> Array:
    return np.bincount(group.ravel(), values.ravel())[group]


class Regime:
    """One binding set of the clearing program. H is a matrix for each owner, from the KKT system with that set held."""

    def __init__(self, market: Market, program: Program, free: Array, binding: Array) -> None:
        count = len(market.units)
        rows, hub = program.matrix[binding], program.hub[binding]
        owner = np.append(market.owner, np.full(len(free) - count, -1))
        self.marginal = free[:count]
        self.effect, self.contract_effect = np.zeros((count, count)), np.zeros(count)
        self.is_defined = np.ones(count, bool)
        for o in range(len(market.owners)):
            own, rivals = np.flatnonzero(owner == o), free & (owner != o)
            # Rivals take up one more MW from each own unit, and from the hub; the duals fall to make them.
            sold = np.column_stack([rows[:, own], hub])
            fall, is_met = _redispatch(rows[:, rivals], program.slope[rivals], sold)[1:]
            self.effect[np.ix_(own, own)] = rows[:, own].T @ fall[:, :-1]
            self.contract_effect[own] = rows[:, own].T @ fall[:, -1]
            self.is_defined[own] = is_met[:-1].all()
        self._clearing = rows, free, program.slope

    @cached_property
    def response(self) -> Array:
        """Units by units: the fall in output for a unit rise in each bid."""
        rows, free, slope = self._clearing
        block, count = rows[:, free], len(self.marginal)
        system = np.block([[np.diag(slope[free]), block.T], [block, np.zeros((len(rows), len(rows)))]])
        response = np.zeros((len(free), len(free)))
        response[np.ix_(free, free)] = np.linalg.pinv(system, 1e-12, hermitian=True)[: free.sum(), : free.sum()]
        return response[:count, :count]

    @cached_property
    def feedback(self) -> Array:
        """Solves change in bid = gap + H (change in output) for the change in bid."""
        return np.linalg.inv(np.eye(len(self.marginal)) + self.effect @ self.response)


def _redispatch(rows: Array, slope: Array, amounts: Array) -> tuple[Array, Array, Array]:
    """The cheapest change in these columns that moves the rows by each column of `amounts`: (change, duals, is met)."""
    system = np.block([[np.diag(slope), -rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    target = np.vstack([np.zeros((len(slope), amounts.shape[1])), amounts])
    answer = np.linalg.lstsq(system, target, rcond=1e-12)[0]
    return answer[: len(slope)], answer[len(slope) :], np.abs(system @ answer - target).max(axis=0) < 1e-7


@dataclass(frozen=True)
class ConstrainedRegimes:
    """Lines or added constraints. Periods with the same binding set share one `Regime`."""

    market: Market
    groups: Sequence[tuple[Regime, Array]]

    @classmethod
    def of(
        cls, market: Market, sets: Sequence[tuple[Array, Array] | None], programs: Sequence[Program]
    ) -> "ConstrainedRegimes":
        """`sets` holds each period's (free columns, binding rows), or None where they are not known."""
        found: dict[bytes, tuple[Regime, list[int]]] = {}
        for t, (known, program) in enumerate(zip(sets, programs, strict=True)):
            if known is None:
                continue
            free, binding = known
            # Load shares move the hub from period to period, which matters only to contracts.
            hub = program.hub[binding] * market.contracts[t].any()
            key = free.tobytes() + program.matrix[binding].tobytes() + hub.round(12).tobytes()
            if key not in found:
                found[key] = Regime(market, program, free, binding), []
            found[key][1].append(t)
        return cls(market, [(regime, np.array(rows)) for regime, rows in found.values()])

    def _blank(self, fill: float) -> Array:
        return np.full(self.market.lower.shape, fill)

    def markup(self, dispatch: Array) -> Array:
        markup, sold = self._blank(np.nan), self.market.contracts[:, self.market.owner]
        for regime, rows in self.groups:
            # A missing reading must not spread to other owners through a zero in H.
            unread = np.isnan(dispatch[rows]) @ (regime.effect != 0)
            value = np.nan_to_num(dispatch[rows]) @ regime.effect.T - sold[rows] * regime.contract_effect
            markup[rows] = np.where(regime.is_defined & ~unread, value, np.nan)
        return markup

    def own_effect(self) -> Array:
        effect = self._blank(np.nan)
        for regime, rows in self.groups:
            effect[rows] = np.where(regime.is_defined, np.diag(regime.effect), np.nan)
        return effect

    def pass_through(self, cost_change: Array) -> Array:
        change = self._blank(0.0)
        for regime, rows in self.groups:
            change[rows] = cost_change[rows] @ regime.feedback.T
        return change


def regimes_at(market: Market, outcome: Outcome) -> PoolRegimes | ConstrainedRegimes:
    """The regimes of a cleared market."""
    if market.is_pool:
        return PoolRegimes(market, is_marginal(outcome.dispatch, market.lower, market.upper))
    programs = [market.program(t) for t in range(len(market))]
    sets = [
        (is_marginal(x, program.lower, program.upper), (np.abs(y) > 1e-8) | (program.floor == program.ceiling))
        for program, (x, y) in zip(programs, outcome.solutions, strict=True)
    ]
    return ConstrainedRegimes.of(market, sets, programs)
