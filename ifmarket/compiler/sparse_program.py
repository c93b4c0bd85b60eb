"""One period's program, with the network kept as sparse factors. A line's row is worked out only when it is needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ifmarket.models.data import Array
from ifmarket.models.program import Key, Program

ROUNDING = 1e-11


class Terms:
    """The constraint matrix that is left once the `defining` rows have been solved for the flows and angles.

    `whole` holds all the model's rows over the columns that stay, and `on_flows` over those that are eliminated. The
    first rows are the balances of the `buses`. `factors` are the LU factors of the defining rows, or None if no column
    is eliminated.
    """

    def __init__(self, whole: Any, on_flows: Any, kept: Array, defining: Array, factors: Any, buses: int) -> None:
        self.kept, self.defining, self.factors, self.buses, self.size = kept, defining, factors, buses, whole.shape[0]
        self.own, self.on_defining, self.dependence = whole[kept], whole[defining], on_flows[kept]
        self.injection = whole[:buses]
        self.direct = csr_array(self.own * (kept >= buses)[:, None])
        self._by_column, self._by_flow, self._direct_by_column = (
            a.T.tocsr() for a in (whole, self.dependence, self.direct)
        )
        self._rows: dict[int, Array] = {}

    def solved(self, on_defining: Array) -> Array:
        """The flows, then the angles, at which the defining rows come to these values."""
        return self.factors.solve(on_defining) if self.factors else np.zeros((0, *on_defining.shape[1:]))

    def reduced(self, by_row: Array) -> Array:
        """From a value on each of the model's rows, such as a load, to what that puts on each row that is kept."""
        return by_row[self.kept] - self.dependence @ self.solved(by_row[self.defining])

    def levels(self, x: Array) -> Array:
        """The value of each row at the solution x: matrix @ x."""
        return self.own @ x - self.dependence @ self.solved(self.on_defining @ x)

    def _all_duals(self, y: Array) -> Array:
        duals = np.zeros((self.size, *y.shape[1:]))
        duals[self.kept] = y
        if self.factors:
            duals[self.defining] = -self.factors.solve(self._by_flow @ y, "T")
        return duals

    def worth(self, y: Array) -> Array:
        """The marginal value of each column at the duals y: y @ matrix."""
        return self._by_column @ self._all_duals(y)

    def direct_worth(self, y: Array) -> Array:
        """The part of each column's marginal value that does not come through the bus balances."""
        return self._direct_by_column @ y

    def bus_prices(self, y: Array) -> Array:
        """The LMP of each bus at the duals y."""
        return self._all_duals(y)[: self.buses]

    def by_load(self, rows: Array) -> Array:
        """For each of these rows, the LMPs that a dual of 1 on it gives. For a line, those are its PTDFs up to sign."""
        return _rounded(self.bus_prices(self._unit_duals(rows)).T)

    def rows(self, rows: Sequence[int]) -> Array:
        """These rows of the matrix."""
        for k in rows:
            if k not in self._rows:
                row = self.worth(self._unit_duals(np.array([k]))[:, 0])
                self._rows[k] = _rounded(row) if self.factors else row
        return np.array([self._rows[k] for k in rows]).reshape(len(rows), self.own.shape[1])

    def sensitivity(self, place: int) -> Array:
        """How one flow or angle moves with each column."""
        weights = self.factors.solve(1.0 * (np.arange(len(self.defining)) == place), "T")
        return _rounded(-weights @ self.on_defining)

    def _unit_duals(self, rows: Array) -> Array:
        return 1.0 * (np.arange(len(self.kept))[:, None] == rows)

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """The whole matrix, and its direct part. Only the paper's game needs them."""
        matrix = self.own.toarray() - self.dependence @ self.solved(self.on_defining.toarray())
        return _rounded(matrix) if self.factors else matrix, self.direct.toarray()


def _rounded(values: Array) -> Array:
    return np.where(np.abs(values) < ROUNDING, 0, values)


@dataclass(frozen=True, eq=False)
class Shape:
    """All of a program but its bounds, so that most periods share one. The fields are those of a `Program`.

    `source` is each column's place in the model. `solved` are the flows and angles that follow from the columns, and
    `flows` is each line's place among those followed by the columns.
    """

    columns: list[Key]
    cost: Array
    slope: Array
    holder: Array
    rows: list[Key]
    is_paid: Array
    terms: Terms
    source: Array
    solved: list[Key]
    flows: Array

    @cached_property
    def position(self) -> dict[Key, int]:
        return {key: j for j, key in enumerate(self.columns)}

    @cached_property
    def solved_position(self) -> dict[Key, int]:
        return {key: j for j, key in enumerate(self.solved)}

    @cached_property
    def _kinds(self) -> tuple[Array, Array]:
        return np.array([kind for kind, _ in self.rows]), np.array([kind for kind, _ in self.columns])

    @cached_property
    def _found(self) -> dict[tuple[Any, ...], Array]:
        return {}

    def _of_kinds(self, axis: int, kinds: tuple[str, ...]) -> Array:
        if (axis, kinds) not in self._found:
            self._found[axis, kinds] = np.flatnonzero(np.isin(self._kinds[axis], kinds))
        return self._found[axis, kinds]

    def rows_of(self, *kinds: str) -> Array:
        return self._of_kinds(0, kinds)

    def columns_of(self, *kinds: str) -> Array:
        return self._of_kinds(1, kinds)


@dataclass(frozen=True, eq=False)
class SparseProgram:
    """A `Shape` with one period's bounds. `base_flows` are the flows and angles when every column is zero."""

    shape: Shape
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    hub: Array
    base_flows: Array
    fixed_cost: float

    def flows(self, x: Array) -> Array:
        terms = self.shape.terms
        return np.append(self.base_flows - terms.solved(terms.on_defining @ x), x)[self.shape.flows]

    def dense(self) -> Program:
        shape, (matrix, direct) = self.shape, self.shape.terms.dense
        return Program(
            columns=shape.columns,
            cost=shape.cost,
            slope=shape.slope,
            lower=self.lower,
            upper=self.upper,
            holder=shape.holder,
            rows=shape.rows,
            matrix=matrix,
            floor=self.floor,
            ceiling=self.ceiling,
            is_paid=shape.is_paid,
            direct=direct,
            hub=self.hub,
        )
