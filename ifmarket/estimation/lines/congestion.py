"""Which constraints bound in past periods, read from prices: islands without lines, binding sets with them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from ifmarket import thresholds
from ifmarket.market.constrained import solve_program
from ifmarket.market.markup import BindingSet, Islands
from ifmarket.market.state import Market, is_marginal
from ifmarket.models.data import Array
from ifmarket.models.program import Program

EXACT = 1e-6

UNEXPLAINED = "prices that the lines do not explain"
UNPRICED = "an added constraint binds at an unknown price"
KINK = "on a kink"
UNREAD = "a reading is missing"


def price_tolerance(prices: Array, setting: float | None) -> float:
    """The relative gap that losses can explain. A market whose buses often have exactly one price has none."""
    if setting is not None:
        return max(setting, EXACT)
    is_uniform = np.ptp(prices, axis=1) <= EXACT * np.abs(prices).max(axis=1)
    return EXACT if is_uniform.mean() >= thresholds.OFTEN_UNIFORM else thresholds.LOSSES


def find_islands(prices: Array, loads: Array, site: Array, tolerance: float) -> Islands:
    """Buses belong together while each price is within the tolerance of the next."""
    order = np.argsort(prices, axis=1)
    ranked = np.take_along_axis(prices, order, axis=1)
    is_gap = ~(np.diff(ranked, axis=1) <= tolerance * np.maximum(np.abs(ranked[:, 1:]), np.abs(ranked[:, :-1])))
    number = np.empty(prices.shape, int)
    np.put_along_axis(number, order, np.pad(is_gap.cumsum(axis=1), ((0, 0), (1, 0))), axis=1)
    group = np.arange(len(prices))[:, None] * prices.shape[1] + number
    loads = np.maximum(np.nan_to_num(loads), 0)
    share = np.bincount(group.ravel(), loads.ravel())[group] / np.maximum(loads.sum(axis=1, keepdims=True), 1e-300)
    return Islands(number[:, site], share[:, site])


@dataclass
class Congestion:
    """Reads each period's binding set. Iterating fills in `unit_price` and `faults`, the reason for having none."""

    market: Market
    dispatch: Array
    marginal: Array
    bus_prices: Array
    shadow_prices: pd.DataFrame | None
    bids: Array
    tolerance: float
    unit_price: Array = field(init=False)
    faults: Array = field(init=False)

    def __iter__(self) -> Iterator[BindingSet | None]:
        self.unit_price, self.faults = self.bus_prices[:, self.market.site], np.full(len(self.market), "", object)
        for t in range(len(self.market)):
            is_read = not np.isnan(self.market.loads[t]).any() and not np.isnan(self.bus_prices[t]).all()
            found = self._read(t, self.market.program(t)) if is_read else UNREAD
            if isinstance(found, str):
                self.faults[t] = found
            yield None if isinstance(found, str) else found

    def _columns(self, t: int, program: Program) -> Array:
        """The program's columns, NaN where they are not known."""
        market, x = self.market, np.pad(self.dispatch[t], (0, len(program.columns) - len(self.market.units)))
        if market.demand_slope:
            x[-1] = market.demand[t] - self.dispatch[t].sum()
        if market.network.links:  # transfers are not recorded, so clear the implied bids to find them
            implied = self.unit_price[t] - market.beta * self.dispatch[t]
            solution = None if np.isnan(implied).any() else solve_program(program, implied)
            x[len(market.units) :] = np.nan if solution is None else solution[0][len(market.units) :]
        return x

    def _read(self, t: int, program: Program) -> BindingSet | str:
        x, count = self._columns(t, program), len(self.market.units)
        if np.isnan(x).any():
            return UNREAD
        level = program.matrix @ x
        room = np.array([level - program.floor, program.ceiling - level])
        span = np.where(np.isfinite(program.ceiling - program.floor), program.ceiling - program.floor, np.abs(level))
        is_equality = program.floor == program.ceiling
        is_near, is_at = (room <= thresholds.NEAR_LIMIT * span) | is_equality, (room <= EXACT * (1 + span)).any(axis=0)

        # A constraint on dispatch alone leaves no trace in bus prices. Its price must be given, or follow from bids.
        y, added = np.zeros(len(level)), program.rows_of("added")
        if self.shadow_prices is not None and len(added):
            y[added] = self.shadow_prices.iloc[t].reindex([program.rows[k][1] for k in added])
        else:
            y[added] = np.nan
        y[np.isnan(y) & ~is_near.any(axis=0)] = 0
        is_hidden = np.isnan(y) & program.matrix[:, :count][:, self.marginal[t]].any(axis=1)
        is_hidden &= ~program.by_load.any(axis=1) | (
            program.by_load[:, self.market.site] != program.matrix[:, :count]
        ).any(1)
        is_open = np.isnan(y)
        is_open[: len(y) - len(added)] = True
        shown, seen = program.by_load, self.bus_prices[t]
        if (is_hidden & is_at).any():
            paid = np.where(self.marginal[t], self.bids[t] + self.market.beta * self.dispatch[t], np.nan)
            if np.isnan(paid[self.marginal[t]]).any():
                return UNPRICED
            shown, seen = np.hstack([shown, program.matrix[:, :count]]), np.append(seen, paid)
        shown, seen, y = shown[:, ~np.isnan(seen)], seen[~np.isnan(seen)], np.nan_to_num(y)

        # At its floor a row's dual is positive, and at its ceiling negative.
        side, row = np.nonzero(is_near & is_open & (is_at | ~is_hidden))
        sign = 1.0 - 2 * side
        directions = (sign[:, None] * shown[row]).T
        weights = nnls(directions, seen - y @ shown, maxiter=50 * len(row) + 50)[0]
        np.add.at(y, row, sign * weights)
        scale, error = np.abs(seen).max(), np.abs(seen - y @ shown).max()
        if error > max(self.tolerance * scale, thresholds.PUBLISHED_CENT):
            return UNEXPLAINED
        reach = np.abs(program.matrix).max(axis=1)
        is_binding = is_equality | (np.abs(y) * reach > np.where(is_at, 1e-9 * scale, 3 * error + 1e-9 * scale))

        free = np.append(self.marginal[t], is_marginal(x, program.lower, program.upper)[count:])
        rank = np.linalg.matrix_rank
        if (is_at & ~is_binding).any() and rank(program.matrix[is_at | is_binding][:, free], 1e-8) > rank(
            program.matrix[is_binding][:, free], 1e-8
        ):
            return KINK
        fitted, bus_price = (y @ program.matrix)[:count], (y @ program.by_load)[self.market.site]
        self.unit_price[t] = fitted + np.nan_to_num(self.unit_price[t] - bus_price)
        return program, free, is_binding
