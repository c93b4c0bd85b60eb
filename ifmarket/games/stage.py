"""A market that is ready to be cleared, and what comes of clearing it. Every game uses these two."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.inputs.scenario import Scenario
from ifmarket.market.horizon import Horizon
from ifmarket.market.losses import unit_factors
from ifmarket.market.offers import Offers
from ifmarket.market.outcome_tables import no_load_costs, paid_to_units
from ifmarket.market.state import Market, Outcome
from ifmarket.models.data import Array
from ifmarket.solvers.catalog import Solver


@dataclass(frozen=True)
class Stage:
    """`bids` are cost lines or flat steps, before any markup. `costs` are theirs, NaN for a unit that has none.

    `first` is each unit's first piece above its minimum load. Bids that are `revealed` were read from past output, so
    they predict the market and need not be anyone's best.
    """

    horizon: Horizon
    market: Market
    bids: Offers
    costs: Array
    first: Array
    is_revealed: bool = False
    cost_slope: Array | None = None  # where it is not that of the bids

    @classmethod
    def of_lines(cls, horizon: Horizon, market: Market, costs: Array, is_known: Array | bool = True) -> "Stage":
        """One line for each unit. A cost that is not known is an assumed one."""
        known = np.where(is_known, costs, np.nan)
        return cls(
            horizon,
            market,
            Offers.of_lines(market, costs),
            known,
            np.arange(len(market.units)),
            cost_slope=market.cost_slope,
        )

    @property
    def scenario(self) -> Scenario:
        return self.horizon.scenario

    @property
    def is_known(self) -> Array:
        return ~np.isnan(self.costs[0, self.first])

    @property
    def cost_or_bid(self) -> Array:
        """Each piece's cost, or its bid where no cost is known."""
        return np.where(np.isnan(self.costs), self.bids.alpha, self.costs)

    @property
    def at_cost(self) -> Offers:
        return replace(
            self.bids, alpha=self.cost_or_bid, beta=self.bids.beta if self.cost_slope is None else self.cost_slope
        )

    @property
    def unit_costs(self) -> pd.DataFrame:
        """What each unit's bid compares with, in the unit's own money."""
        return self.in_own_money(self.costs[:, self.first])

    def in_own_money(self, prices: Array) -> pd.DataFrame:
        return self.market.by_unit(prices * unit_factors(self.scenario).to_numpy())

    def bidding(self, prices: Array) -> "Stage":
        """The stage with other prices on its steps, made to rise and held within the bid limits."""
        prices = prices.copy()
        for k in np.flatnonzero(np.diff(self.bids.unit) == 0):
            prices[:, k + 1] = np.maximum(prices[:, k + 1], prices[:, k])
        return replace(
            self, bids=replace(self.bids, alpha=np.clip(prices, self.market.alpha_min, self.market.alpha_max))
        )

    def bidding_cost(self, units: Array) -> "Stage":
        """The marked units bid their cost above their minimum loads, where they have one.

        A minimum load that is offered above cost, to recover a start, holds up the steps above it.
        """
        unit = self.bids.unit
        is_above = np.arange(len(unit)) >= self.first[unit]
        return self.bidding(np.where((self.is_known & units)[unit] & is_above, self.costs, self.bids.alpha))

    def period_by_period(self, dispatch: Array) -> "Stage":
        """The stage with nothing to tie its periods: storage keeps to this `dispatch`, and ramps are lifted."""
        market = self.market
        if market.coupling is None:
            return self
        is_held, held = market.coupling.is_storage, np.clip(np.nan_to_num(dispatch), market.lower, market.upper)
        lower, upper = (np.where(is_held, held, limit) for limit in (market.lower, market.upper))
        bids = self.bids.with_units(self.bids.between(lower, upper), is_held)
        return replace(self, market=replace(market, lower=lower, upper=upper, coupling=None), bids=bids)

    def markups(self, outcome: Outcome) -> Array:
        """H (P - K), as periods by units."""
        market = self.market
        return (market.impacts * (outcome.dispatch @ market.holdings - market.contracts))[:, market.owner]

    def profits(self, outcome: Outcome) -> Array:
        """Each unit's, at spot prices and before no-load costs."""
        return outcome.unit_price * outcome.dispatch - self.at_cost.unit_costs(outcome.dispatch) + outcome.other_profit

    def net_profits(self, outcome: Outcome) -> Array:
        """The same after no-load costs and starts, in each unit's own money."""
        earned = self.profits(outcome) - no_load_costs(self.scenario, self.market, outcome)
        return paid_to_units(self.scenario, earned, outcome)

    def profit_table(self, outcome: Outcome) -> pd.DataFrame:
        return self.market.by_unit(np.where(self.is_known, self.net_profits(outcome), np.nan))


@dataclass(frozen=True)
class Play:
    """A cleared stage. `offers` have their markups, and `tables` are those that a command saves.

    `solver` is the one that was named, if any. `settings` are the ones that the game settled.
    """

    stage: Stage
    offers: Offers
    outcome: Outcome
    tables: dict[str, pd.DataFrame]
    solver: Solver | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def market(self) -> pd.DataFrame:
        return self.tables["market"]

    def with_columns(self, **columns: Any) -> "Play":
        """With more columns in its market table."""
        return replace(self, tables=self.tables | {"market": self.market.assign(**columns)})
