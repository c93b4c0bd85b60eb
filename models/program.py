"""One period of the clearing model in matrix form, as `ifmarket/compiler` reads it from that model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ifmarket.models.data import Array

Key = tuple[str, Any]


@dataclass(frozen=True)
class Program:
    """Minimise sum((bid + cost) x + slope x^2 / 2) with lower <= x <= upper and floor <= matrix @ x <= ceiling.

    The columns are each supplier's dispatch, which has a bid and no `cost`, then the others. Flows and angles are
    eliminated, so the rows start with one balance for each connected part. With duals y, the market price is
    `y @ hub`.

    A column acts on the rows through the buses, and `direct`ly. Units pay for direct terms only in the rows that are
    `is_paid`. `holder` is the number of the unit whose owner earns a column's profit, or -1.
    """

    columns: Sequence[Key]
    cost: Array
    slope: Array
    lower: Array
    upper: Array
    holder: Array
    rows: Sequence[Key]
    matrix: Array
    floor: Array
    ceiling: Array
    is_paid: Array
    direct: Array
    hub: Array

    def rows_of(self, *kinds: str) -> Array:
        return np.array([k for k, row in enumerate(self.rows) if row[0] in kinds], int)

    def columns_of(self, *kinds: str) -> Array:
        return np.array([j for j, column in enumerate(self.columns) if column[0] in kinds], int)

    def costs(self, bids: Array) -> Array:
        """Every column's linear cost."""
        costs = self.cost.copy()
        costs[: len(bids)] += bids
        return costs

    @cached_property
    def unpaid(self) -> Array:
        """The part of the matrix that steers dispatch without entering any price."""
        return self.direct * ~self.is_paid[:, None]

    def payments(self, y: Array) -> Array:
        """What each column is paid for each MW."""
        return y @ self.matrix - (y * ~self.is_paid) @ self.direct

    def about_hub(self) -> "Program":
        """The same program, with its rows combined so that the dual of the first is the market price.

        On a network, that turns shift factors from a reference bus into those from the load-weighted hub.
        """
        order, weight = self._combination()
        first = order[0]

        def combined(values: Array, of_first: Array) -> Array:
            return values[order] + np.multiply.outer(weight, of_first)

        matrix = combined(self.matrix, self.matrix[first])
        return replace(
            self,
            rows=[self.rows[k] for k in order],
            matrix=np.where(np.abs(matrix) < 1e-11, 0, matrix),
            floor=combined(self.floor, self.floor[first]),
            ceiling=combined(self.ceiling, self.floor[first]),
            is_paid=self.is_paid[order],
            direct=self.direct[order],
            hub=combined(self.hub, self.hub[first]),
        )

    def terms_about_hub(self, terms: Array) -> Array:
        """The terms that give the same sum with the duals of `about_hub` as these give with this program's."""
        order, weight = self._combination()
        return terms[order] + weight * terms[order[0]]

    def _combination(self) -> tuple[list[int], Array]:
        """The rows' order about the hub, and the multiple of the first that is added to each."""
        balances = self.rows_of("balance")
        first = int(balances[np.abs(self.hub[balances]).argmax()])
        order = [first, *(k for k in range(len(self.rows)) if k != first)]
        weight = -self.hub[order] / self.hub[first]
        weight[0] = 1 / self.hub[first] - 1
        return order, weight


@dataclass(frozen=True)
class BiddingGame:
    """One period, as the best response and the Nash model take it. The `program` is `about_hub`.

    `is_plain` if the clearing model holds no more than the scenario's tables say. An owner's transmission `rights` pay
    it these terms times the duals of the program's rows.

    A line that cannot bind is left out of the models, unless the game `keeps_every_line` so that its limit can be
    lowered later.
    """

    program: Program
    owner: Mapping[str, str]
    contracts: Mapping[str, float]
    demand: float
    alpha_min: float
    alpha_max: float
    is_plain: bool
    loss_factor: Mapping[str, float] = field(default_factory=dict)
    rights: Mapping[str, Array] = field(default_factory=dict)
    keeps_every_line: bool = False

    @cached_property
    def suppliers(self) -> list[str]:
        return list(self.owner)

    def columns_of(self, owner: str) -> list[int]:
        """The owner's units, and the other columns that it holds."""
        holders = self.program.holder.tolist()
        return [j for j, unit in enumerate(holders) if unit >= 0 and self.owner[self.suppliers[unit]] == owner]
