"""Sparse problems sent straight to HiGHS, each starting from the last one's basis.

HiGHS's QP solver is slow and often fails at the size of a day, and takes no integers. So each square is replaced by
its tangents, which leaves a linear problem.
"""

from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from ifmarket.errors import SolveError, SolverLimitError, UnboundedError
from ifmarket.models.data import Array
from ifmarket.solvers import highs

GRID = np.array([-256.0, -32, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 32, 256])  # of tangents, around the last answer
FINEST = 1e-6  # spacing of that grid, near the solver's own tolerance
MOST_ROUNDS = 200
TOLERANCE = 1e-7


@dataclass(frozen=True)
class Problem:
    """Minimise offset + sum(cost x + slope x^2 / 2), with lower <= x <= upper and floor <= matrix @ x <= ceiling."""

    cost: Array
    slope: Array
    lower: Array
    upper: Array
    matrix: Any
    floor: Array
    ceiling: Array
    integers: Array
    offset: float = 0.0

    def value(self, x: Array) -> float:
        return float((self.cost + self.slope / 2 * x) @ x + self.offset)

    def relaxed(self) -> "Problem":
        return replace(self, integers=self.integers[:0])

    def fixed_at(self, x: Array) -> "Problem":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.integers] = upper[self.integers] = x[self.integers].round()
        return replace(self.relaxed(), lower=lower, upper=upper)


class Solution(NamedTuple):
    """The columns and the rows' duals, which are those with the integers fixed. `gap` is the relative one proven."""

    x: Array
    y: Array
    gap: float = 0.0
    is_timed_out: bool = False


class Session:
    """Where there are integers, `gap` is the relative one allowed, and `time_limit` the seconds for each problem."""

    def __init__(self, gap: float = 0.0, time_limit: float | None = None) -> None:
        self.gap, self.time_limit, self.highs = gap, time_limit or np.inf, highs.silent()
        self.matrix: Any = None

    def solve(self, problem: Problem) -> Solution | None:
        """None if the problem is infeasible."""
        if len(problem.integers):
            return self._mixed(problem)
        return self._quadratic(problem) if problem.slope.any() else self._linear(problem)

    def _linear(self, problem: Problem) -> Solution | None:
        if _begins_with(problem.matrix, self.matrix):
            self._update(problem)
            if highs.is_solved(self.highs):
                return _solution(self.highs)
        self.matrix = problem.matrix
        _pass(self.highs, problem)
        return _solution(self.highs) if highs.is_solved(self.highs) or _has_optimum(self.highs) else None

    def _update(self, problem: Problem) -> None:
        known, (rows, columns) = self.matrix.shape[0], problem.matrix.shape
        if rows > known:
            new = problem.matrix[known:]
            self.highs.addRows(
                rows - known, problem.floor[known:], problem.ceiling[known:], new.nnz, new.indptr, new.indices, new.data
            )
        self.highs.changeRowsBounds(rows, np.arange(rows, dtype=np.int32), problem.floor, problem.ceiling)
        self.highs.changeColsBounds(columns, np.arange(columns, dtype=np.int32), problem.lower, problem.upper)
        self.highs.changeColsCost(columns, np.arange(columns, dtype=np.int32), problem.cost)
        self.matrix = problem.matrix

    def _quadratic(self, problem: Problem) -> Solution | None:
        """The grid of tangents closes in on the answer, until its basis shows which constraints bind there."""
        tangents = Tangents(problem, len(GRID))
        centre, spacing = tangents.middle, tangents.width / 8
        for _ in range(MOST_ROUNDS):
            points = centre[:, None] + spacing[:, None] * GRID
            if (found := self._linear(tangents.problem(points))) is None:
                return None
            x, basic = tangents.joined(found.x, points), self.highs.getBasicVariables()[1]
            if exact := _exact(problem, x, tangents.source[basic[basic >= 0]], -1 - basic[basic < 0]):
                return exact
            moved = np.abs(x[tangents.squared] - centre) / spacing
            if (spacing <= FINEST).all() and (moved <= 4).all():
                return Solution(x, found.y)
            centre, spacing = x[tangents.squared], np.maximum(spacing * np.where(moved <= 4, 1 / 6, 2), FINEST)
        raise SolveError("HiGHS could not clear the market: its quadratic costs did not settle. Name another solver.")

    def _mixed(self, problem: Problem) -> Solution | None:
        """Tangents lie below the squares, so their problem's bound holds. Each answer adds its own, until they meet."""
        squared, points, deadline = np.flatnonzero(problem.slope), np.zeros((0, 1)), monotonic() + self.time_limit
        if len(squared):
            if (relaxed := self._quadratic(problem.relaxed())) is None:
                return None
            points = relaxed.x[squared, None] + Tangents(problem, 1).width[:, None] / 32 * GRID
        best, lowest, bound = None, np.inf, -np.inf
        for _ in range(MOST_ROUNDS):
            tangents = Tangents(problem, points.shape[1])
            solver = highs.silent(mip_rel_gap=self.gap / (2 if len(squared) else 1))
            solver.setOptionValue("time_limit", max(deadline - monotonic(), 0.0))
            _pass(solver, tangents.problem(points))
            is_timed_out = not highs.is_solved(solver) and monotonic() >= deadline
            if not is_timed_out and not _has_optimum(solver):
                return None
            bound, is_known = max(bound, solver.getInfo().mip_dual_bound), True
            if solver.getSolution().value_valid:
                x = tangents.joined(_solution(solver).x, points)
                if (found := self.solve(problem.fixed_at(x))) is None:
                    raise SolveError("HiGHS's schedule does not hold once it is rounded. Name another solver.")
                if (value := problem.value(found.x)) < lowest:
                    best, lowest = found, value
                is_known = bool(np.isclose(points, x[squared, None], rtol=0, atol=1e-3).any(axis=1).all())
                points = np.sort(np.column_stack([points, x[squared], found.x[squared]]), axis=1)
            if best is None:
                raise SolverLimitError("HiGHS found no schedule within its time limit. Raise the limit.")
            gap = max(lowest - bound, 0) / max(abs(lowest), 1)
            if gap <= self.gap + TOLERANCE or is_known or is_timed_out:
                return best._replace(gap=gap, is_timed_out=is_timed_out and gap > self.gap)
        raise SolveError("HiGHS could not close the gap that quadratic costs leave. Name another solver.")


class Tangents:
    """A problem in which each squared column is a sum of `count` segments, one for each tangent."""

    def __init__(self, problem: Problem, count: int) -> None:
        self.given, self.squared, self.flat = problem, np.flatnonzero(problem.slope), np.flatnonzero(problem.slope == 0)
        self.source = np.append(self.flat, self.squared.repeat(count))
        self.matrix, self.on_squared = csr_array(problem.matrix[:, self.source]), problem.matrix[:, self.squared]
        self.lower, self.upper = problem.lower[self.squared, None], problem.upper[self.squared, None]
        size = np.nan_to_num(np.abs(np.append(problem.floor, problem.ceiling)), posinf=0).max(initial=1)
        self.width = np.clip(self.upper - self.lower, FINEST, 2 * size)[:, 0]
        self.middle = np.clip(0, self.lower[:, 0] + self.width / 2, self.upper[:, 0] - self.width / 2)

    def problem(self, points: Array) -> Problem:
        """The tangents are at these rising `points`. A column's segments add up to its distance from the first."""
        given, flat, anchor = self.given, self.flat, self._anchor(points)
        edges = np.pad((points[:, 1:] + points[:, :-1]) / 2, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        lower, upper, used = (np.clip(end, edges[:, :-1], edges[:, 1:]) for end in (self.lower, self.upper, anchor))
        cost, slope = given.cost[self.squared, None], given.slope[self.squared, None]
        at_anchor = (cost * anchor + slope * points * (anchor - points / 2)).max(axis=1).sum()
        level = self.on_squared @ anchor[:, 0]
        return Problem(
            cost=np.append(given.cost[flat], cost + slope * points),
            slope=np.zeros(len(self.source)),
            lower=np.append(given.lower[flat], lower - used),
            upper=np.append(given.upper[flat], upper - used),
            matrix=self.matrix,
            floor=given.floor - level,
            ceiling=given.ceiling - level,
            integers=np.searchsorted(flat, given.integers),
            offset=given.offset + at_anchor,
        )

    def _anchor(self, points: Array) -> Array:
        return np.clip(points[:, [points.shape[1] // 2]], self.lower, self.upper)

    def joined(self, x: Array, points: Array) -> Array:
        columns = np.bincount(self.source, x)
        columns[self.squared] += self._anchor(points)[:, 0]
        return columns


def _exact(problem: Problem, x: Array, basic: Array, slack: Array) -> Solution | None:
    """The optimum, if it leaves the same columns free and the same rows `slack` as x. That is verified."""
    is_free = (problem.slope > 0) & (x > problem.lower + TOLERANCE) & (x < problem.upper - TOLERANCE)
    is_free[basic] = True
    binds = np.ones(len(problem.floor), bool)
    binds[slack] = False
    rows, x, y = problem.matrix[binds], x.copy(), np.zeros(len(binds))
    block = rows[:, is_free]
    system = block_array([[diags_array(problem.slope[is_free]), -block.T], [block, None]], format="csc")
    try:
        answer = splu(system).solve(np.append(-(problem.cost + problem.slope * x)[is_free], np.zeros(binds.sum())))
    except RuntimeError:
        return None
    x[is_free] += answer[: is_free.sum()]
    y[binds] = answer[is_free.sum() :]
    rent = problem.cost + problem.slope * x - y @ problem.matrix
    is_optimal = _is_complementary(x, rent, problem.lower, problem.upper)
    is_optimal = is_optimal and _is_complementary(problem.matrix @ x, y, problem.floor, problem.ceiling)
    return Solution(x, y) if is_optimal else None


def _is_complementary(level: Array, dual: Array, low: Array, high: Array) -> bool:
    above, below = level - low, high - level
    is_wrong = ((dual > TOLERANCE) & (above > TOLERANCE)) | ((dual < -TOLERANCE) & (below > TOLERANCE))
    return bool(((np.minimum(above, below) >= -TOLERANCE) & ~is_wrong).all())


def _begins_with(matrix: Any, first: Any) -> bool:
    if first is None or first.shape[1] != matrix.shape[1]:
        return False
    parts = ((getattr(matrix, name), getattr(first, name)) for name in ("indptr", "indices", "data"))
    return all(np.array_equal(whole[: len(part)], part) for whole, part in parts)


def _pass(solver: Any, problem: Problem) -> None:
    matrix, kinds = problem.matrix, np.zeros(len(problem.cost), np.int32)
    kinds[problem.integers] = 1
    sizes = matrix.shape[1], matrix.shape[0], matrix.nnz
    bounds = problem.lower, problem.upper, problem.floor, problem.ceiling
    layout = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    solver.passModel(
        *sizes, *layout, problem.offset, problem.cost, *bounds, matrix.indptr, matrix.indices, matrix.data, kinds
    )


def _has_optimum(solver: Any) -> bool:
    """False if the solved problem is infeasible. Any other failure is an error."""
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return True
    if status == highspy.HighsModelStatus.kUnbounded:
        raise UnboundedError("The clearing model is unbounded. Give each variable that lowers its cost a bound.")
    if status in (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible):
        return False
    raise SolveError(f"HiGHS could not clear the market: {solver.modelStatusToString(status)}.")


def _solution(solver: Any) -> Solution:
    solution = solver.getSolution()
    return Solution(np.array(solution.col_value), np.array(solution.row_dual))
