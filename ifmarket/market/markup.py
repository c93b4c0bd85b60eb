"""The one identity: bid = cost + H (P - K). Equilibrium, estimation and reports all get H from here.

H is how far an owner's prices fall when it sells one more MW and the other marginal units re-clear. It holds
while the same units are marginal and the same constraints bind. That is a regime.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ifmarket.market.binding_sets import BindingSet, ConstrainedRegimes
from ifmarket.market.state import Market, Outcome, is_marginal
from ifmarket.models.data import Array


class Regimes(Protocol):
    """The regime of each period. Results have a row for each period and a column for each unit."""

    def markup(self, dispatch: Array) -> Array:
        """H (P - K). NaN where no marginal rival can take up the owner's output, so that H is infinite."""

    def own_effect(self) -> Array:
        """The diagonal of H."""

    def pass_through(self, cost_change: Array) -> Array:
        """How equilibrium bids move with costs."""

    def slope_effect(self, dispatch: Array, weights: Array) -> Array:
        """Units by units: how a unit's markups, summed over periods with these weights, move with each log(beta)."""

    def under(self, market: Market) -> "Regimes":
        """The same regimes with other slopes, owners or contracts."""


@dataclass(frozen=True)
class Islands:
    """For each unit in each period, a number for its price island and that island's share of the load."""

    number: Array
    share: Array


@dataclass(frozen=True)
class PoolRegimes:
    """One price, or one in each island: H = 1 / (demand slope + sum of 1/beta over rivals' marginal units)."""

    market: Market
    marginal: Array
    islands: Islands | None = None

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        """For each unit in each period, a number for its island and one for its owner's units in that island."""
        island = np.broadcast_to(np.arange(len(self.marginal))[:, None], self.marginal.shape)
        if self.islands is None:
            return island, island * len(self.market.owners) + self.market.owner
        island = island * (self.islands.number.max() + 1) + self.islands.number
        pair = island * len(self.market.owners) + self.market.owner
        return island, np.unique(pair, return_inverse=True)[1].reshape(pair.shape)

    def _over_island(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True) if self.islands is None else _sums(self._groups[0], values)

    def _over_owner(self, values: Array) -> Array:
        return values if len(self.market.owners) == len(self.market.units) else _sums(self._groups[1], values)

    @property
    def _share(self) -> Array | float:
        """Contracts and the demand slope belong to the whole market. An island takes its share of them."""
        return 1.0 if self.islands is None else self.islands.share

    @cached_property
    def _own(self) -> Array:
        return self._over_owner(self.marginal / self.market.beta)

    @cached_property
    def _rivals(self) -> Array:
        """1/H: the MW that everyone else adds for a unit rise in price."""
        rivals = self._over_island(self.marginal / self.market.beta) - self._own
        return np.where(rivals > 1e-12 * self._own, rivals, 0) + self.market.demand_slope * self._share

    def net_output(self, dispatch: Array) -> Array:
        return self._over_owner(dispatch) - self.market.contracts[:, self.market.owner] * self._share

    def own_effect(self) -> Array:
        return _ratio(1.0, self._rivals, np.nan)

    def markup(self, dispatch: Array) -> Array:
        return self.own_effect() * self.net_output(dispatch)

    @cached_property
    def _shares(self) -> tuple[Array, Array, Array]:
        """An owner's markup for each MW that it would sell without one; the share of those MW that it then still
        sells, split over its units so that it counts once; and the MW that all owners add for a unit of price."""
        per_mw = _ratio(1.0, self._own + self._rivals, 0.0)
        kept = self._rivals * per_mw / self._over_owner(np.ones(per_mw.shape))
        return per_mw, kept, self._over_island(kept * self._own)

    def _balance(self, at_zero: Array, demand: Array | float) -> Array:
        """Each unit's markup once markets clear. `at_zero` is the owner's net output at zero price and markup."""
        per_mw, kept, supply_slope = self._shares
        price = _ratio(
            demand - self._over_island(kept * at_zero), supply_slope + self.market.demand_slope * self._share, 0.0
        )
        return (at_zero + self._own * price) * per_mw

    def pass_through(self, cost_change: Array) -> Array:
        at_zero = self._over_owner(-cost_change * self.marginal / self.market.beta)
        return cost_change + self._balance(at_zero, 0.0)

    def stationary_markup(self, costs: Array, dispatch: Array) -> Array:
        """The markups at which every gradient is zero, if these units stay marginal and the rest keep their output."""
        at_zero = self.net_output(np.where(self.marginal, -costs / self.market.beta, dispatch))
        return self._balance(at_zero, (self.market.demand - self.market.contracts.sum(axis=1))[:, None])

    def slope_effect(self, dispatch: Array, weights: Array) -> Array:
        pull = weights * np.nan_to_num(self.own_effect() * self.markup(dispatch))
        number = np.zeros(1, int) if self.islands is None else self.islands.number
        effect = sum((pull * (number == k)).T @ (self.marginal * (number == k)) for k in np.unique(number))
        return effect / self.market.beta * (self.market.owner[:, None] != self.market.owner)

    def rival_responses(self, rows: Array, i: int) -> Array:
        """These periods by units: each unit's part of 1/H for unit i."""
        is_rival = self.marginal[rows] & (self.market.owner != self.market.owner[i])
        if self.islands is not None:
            is_rival &= self.islands.number[rows] == self.islands.number[rows, i, None]
        return is_rival / self.market.beta

    def under(self, market: Market) -> "PoolRegimes":
        return replace(self, market=market)


def _sums(group: Array, values: Array) -> Array:
    return np.bincount(group.ravel(), values.ravel())[group]


def _ratio(top: Array | float, bottom: Array, otherwise: float) -> Array:
    return np.divide(top, bottom, out=np.full(bottom.shape, otherwise), where=bottom > 0)


def regimes_at(market: Market, outcome: Outcome) -> PoolRegimes | ConstrainedRegimes:
    """The regimes of a cleared market."""
    if market.is_pool:
        return PoolRegimes(market, is_marginal(outcome.dispatch, market.lower, market.upper))

    def binding_set(t: int) -> BindingSet:
        program, (x, y) = market.program(t), outcome.solutions[t]
        is_binding = (np.abs(y) > 1e-8) | (program.floor == program.ceiling)
        return BindingSet(program, is_marginal(x, program.lower, program.upper), is_binding, x, y)

    return ConstrainedRegimes.of(market, map(binding_set, range(len(market))))
