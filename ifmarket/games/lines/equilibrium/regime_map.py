"""One period's clearing as a map from bids to outcomes, which is linear within each regime.

A regime is an active set: each column and row is `side` 0 between its limits, 1 at the lower or -1 at the upper. It
holds while its slacks stay at or above zero. Those are the distances to the limits, and the duals of the active ones.
Where one slack reaches zero, a pivot gives the next regime, so a search seldom has to call a solver.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ifmarket.market.constrained import solve_program
from ifmarket.market.state import is_marginal
from ifmarket.models.data import Array
from ifmarket.models.program import Program

TINY = 1e-9
MOST_PIVOTS = 2000
CACHED_NUMBERS = 10_000_000


class DegenerateError(Exception):
    """Pivoting cannot go on from here, as when prices have no bound."""


@dataclass(frozen=True)
class ActiveSet:
    """The solution within one regime, as linear functions of the bids.

    `x` is the variables, `y` the duals, `paid` each variable's price per MW, and `price` the market price. Each matrix
    has a column for each unit's bid, and a last one for the constant.

    `limit` numbers each slack's limit: the lower ones of the columns and rows, then their upper ones.
    """

    side: Array
    x: Array
    y: Array
    paid: Array
    price: Array
    slack: Array
    limit: Array


@dataclass(frozen=True)
class Point:
    """Bids, and a regime that holds at them."""

    bids: Array
    regime: ActiveSet

    def of(self, linear: Array) -> Array:
        """Evaluate linear functions of the bids, such as those of an `ActiveSet`, at these bids."""
        return linear[..., :-1] @ self.bids + linear[..., -1]


class RegimeMap:
    """For a program with `count` units. `steps` counts the work done on it: pivots and other small solves."""

    def __init__(self, program: Program, count: int) -> None:
        self.program, self.count, self.width = program, count, len(program.columns)
        self.low, self.high = np.append(program.lower, program.floor), np.append(program.upper, program.ceiling)
        self.is_fixed, self.paid_matrix = self.low == self.high, program.matrix - program.unpaid
        self.cost = np.column_stack([np.eye(self.width, count), program.cost])
        self.constant, self.steps = np.arange(count + 1) == count, 0
        self._solved = lru_cache(max(8, CACHED_NUMBERS // (3 * len(self.low) * (count + 1))))(self._solve)

    def cleared(self, bids: Array) -> Point:
        """Clear the market at these bids with the solver, and read the active set from its solution."""
        solution = solve_program(self.program, bids)
        if solution is None:
            raise DegenerateError
        (x, y), program = solution, self.program
        is_active = np.append(~is_marginal(x, program.lower, program.upper), np.abs(y) > TINY) | self.is_fixed
        level = np.append(x, program.matrix @ x)
        side = np.where(level - self.low <= self.high - level, 1, -1) * is_active
        return Point(bids, self._nondegenerate(side.astype(np.int8), bids, x, y))

    def moved(self, point: Point, bids: Array) -> Point:
        """Go from a point to other bids by pivoting. The solver is called only if pivoting fails."""
        try:
            *_, (last, _) = self.along(point, bids - point.bids, 1.0)
        except DegenerateError:
            return self.cleared(bids)
        return Point(bids, last.regime)

    def along(self, point: Point, direction: Array, length: float) -> Iterator[tuple[Point, float]]:
        """Move the bids in a direction, and yield the start and the length of the segment within each regime."""
        for _ in range(MOST_PIVOTS):
            regime = point.regime
            step, k = _first_to_zero(point.of(regime.slack), regime.slack[:, :-1] @ direction)
            yield point, min(step, length)
            if step >= length:
                return
            point, length = self.across(Point(point.bids + step * direction, regime), regime.limit[k]), length - step
        raise DegenerateError

    def across(self, point: Point, limit: int) -> Point:
        """The same bids, in the regime on the other side of a limit that has just been reached."""
        self.steps += 1
        side = self._flipped(point.regime.side, limit)
        regime = self._solved(side.tobytes())
        if not isinstance(regime, ActiveSet):
            regime = self._nondegenerate(side, point.bids, point.of(point.regime.x), point.of(point.regime.y), limit)
        return Point(point.bids, regime)

    def _flipped(self, side: Array, limit: int) -> Array:
        is_upper, j = divmod(limit, len(side))
        side = side.copy()
        side[j] = 0 if side[j] else 1 - 2 * is_upper
        return side

    def _nondegenerate(self, side: Array, bids: Array, x: Array, y: Array, entered: int = -1) -> ActiveSet:
        """Complete an active set whose solution is not unique.

        The duals, or the variables with a flat cost, are moved until another limit becomes active and fixes them.
        """
        for _ in range(len(side)):
            found = self._solved(side.tobytes())
            if isinstance(found, ActiveSet):
                return found
            dx, dy = found
            slack, limit = self._slacks(side, x[:, None], y[:, None], self.program.costs(bids)[:, None], np.ones(1))
            rate = self._slacks(side, dx[:, None], dy[:, None], np.zeros((len(x), 1)), np.zeros(1))[0][:, 0]
            if rate[limit == entered].sum() < -TINY or (entered < 0 and rate.min() >= -TINY):
                dx, dy, rate = -dx, -dy, -rate
            step, k = _first_to_zero(slack[:, 0], rate)
            if np.isinf(step):
                break
            side, x, y = self._flipped(side, limit[k]), x + step * dx, y + step * dy
        raise DegenerateError

    def _solve(self, key: bytes) -> ActiveSet | tuple[Array, Array]:
        """The regime, or else a direction in which its columns and duals can move while the bids stay."""
        program, side = self.program, np.frombuffer(key, np.int8)
        free, binding = np.flatnonzero(side[: self.width] == 0), np.flatnonzero(side[self.width :])
        at = np.where(side > 0, self.low, np.where(side < 0, self.high, 0))
        rows, size = program.matrix[binding], len(free)
        system = np.diag(np.append(program.slope[free], np.zeros(len(binding))))
        system[size:, :size] = -rows[:, free]
        values, vectors = np.linalg.eigh(system)
        is_null = np.abs(values) <= 1e-12 * np.abs(values).max(initial=0)

        def split_into_x_and_y(answer: Array) -> tuple[Array, Array]:
            x, y = np.zeros((self.width, answer.shape[1])), np.zeros((len(program.rows), answer.shape[1]))
            x[free], y[binding] = answer[:size], answer[size:]
            return x, y

        for null in vectors.T[is_null]:
            dx, dy = split_into_x_and_y(null[:, None])
            if np.abs(self._slacks(side, dx, dy, 0 * dx, np.zeros(1))[0]).max(initial=0) > TINY:
                return dx[:, 0], dy[:, 0]
        residual = rows @ at[: self.width] - at[self.width :][binding]
        target, vectors = np.vstack([-self.cost[free], np.outer(residual, self.constant)]), vectors[:, ~is_null]
        x, y = split_into_x_and_y(vectors / values[~is_null] @ (vectors.T @ target))
        x[:, -1] += at[: self.width]
        paid = self.paid_matrix[binding].T @ y[binding]
        return ActiveSet(side, x, y, paid, program.hub @ y, *self._slacks(side, x, y, self.cost, self.constant))

    def _slacks(self, side: Array, x: Array, y: Array, cost: Array, constant: Array) -> tuple[Array, Array]:
        program = self.program
        level = np.concatenate([x, program.matrix @ x])
        dual = np.concatenate([cost + program.slope[:, None] * x - program.matrix.T @ y, y])
        lower = np.flatnonzero((side >= 0) & ~self.is_fixed & np.isfinite(self.low))
        upper = np.flatnonzero((side <= 0) & ~self.is_fixed & np.isfinite(self.high))
        moving = np.where(side[:, None] == 0, level, dual)
        slack = np.concatenate([moving[lower], -moving[upper]])
        bound = np.concatenate([-self.low[lower] * (side[lower] == 0), self.high[upper] * (side[upper] == 0)])
        return slack + bound[:, None] * constant, np.concatenate([lower, upper + len(side)])


def _first_to_zero(slack: Array, rate: Array) -> tuple[float, int]:
    """How far the slacks can move at these rates, and which one stops them."""
    falling = np.flatnonzero(rate < -TINY)
    if not len(falling):
        return np.inf, -1
    steps = np.maximum(slack[falling], 0) / -rate[falling]
    first = steps.argmin()
    return float(steps[first]), int(falling[first])
