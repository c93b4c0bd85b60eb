"""Solving the lost-profit model for one owner: through Pyomo, or by its dual, which is far smaller."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ifmarket.errors import SolveError
from ifmarket.games.steps.estimation.evidence import Curve, Evidence
from ifmarket.models.data import Array
from ifmarket.solvers import highs
from ifmarket.solvers.catalog import Solver

Range = tuple[float, float]

# A reward this small for a high or a low cost only picks an end of the optimal range.
LEAN = 1e-3
# Observations for each coefficient that the dual starts with, and takes in at a time.
WORKING_SET = 60
# HiGHS's ways to scale an LP: its default, none, and by the largest value.
SCALINGS = (2, 0, 4)


@dataclass(frozen=True)
class Solution:
    """A curve for each of the owner's units, and its impact."""

    curves: list[Curve]
    impact: float


def midpoint(low: Solution, high: Solution) -> Solution:
    """Halfway between two optima, which is an optimum too."""
    curves = [
        Curve(a.edges, (a.levels + b.levels) / 2, (a.theta + b.theta) / 2, a.slope)
        for a, b in zip(low.curves, high.curves, strict=True)
    ]
    return Solution(curves, (low.impact + high.impact) / 2)


def optimal_range(units: Sequence[Evidence], impact: Range, solver: Solver | None = None) -> tuple[Solution, Solution]:
    """The lowest and the highest costs that lose the least profit."""
    if solver is None:
        dual = Dual(units, impact)
        return dual.solve(-LEAN), dual.solve(LEAN)
    from ifmarket.solvers.gateway import solve

    model, ends = build_lost_profit(units, impact), []
    for lean in (-LEAN, LEAN):
        model.lean = lean
        solve(model, solver)
        ends.append(_solution_of(model, units))
    return ends[0], ends[1]


def build_lost_profit(units: Sequence[Evidence], impact: Range) -> Any:
    from ifmarket.models.estimators.lost_profit import Step, StepObservation, Unit, lost_profit_model

    described = {}
    for unit in units:
        seen, limits = unit.seen, unit.limits
        columns = (unit.step, unit.used, unit.headroom, seen.price, seen.output, seen.net_output, seen.drivers)
        described[unit.name] = Unit(
            steps=[Step(start, end, limits.level) for start, end in pairwise(unit.edges.tolist())],
            theta_bounds=[(low, high) for low, high in limits.theta.tolist()],
            slope=limits.slope,
            observations=[StepObservation(*row) for row in zip(*(column.tolist() for column in columns), strict=True)],
        )
    return lost_profit_model(described, impact)


def _solution_of(model: Any, units: Sequence[Evidence]) -> Solution:
    def value(variable: Any) -> float:
        """A solver leaves a variable that no observation holds without a value."""
        return float(np.clip(0, *variable.bounds) if variable.value is None else variable.value)

    curves = [
        Curve(
            unit.edges,
            np.array([value(model.level[unit.name, s]) for s in range(len(unit.edges) - 1)]),
            np.array([value(model.theta[unit.name, k]) for k in range(len(unit.limits.theta))]),
            unit.limits.slope,
        )
        for unit in units
    ]
    return Solution(curves, value(model.impact))


class Dual:
    """The model's dual has a row for each coefficient and a bounded column for each observation.

    Most observations lie far to one side of their step's cost, so their columns sit at a bound. They stay out of the
    LP until an answer puts them on the other side. New weights change only bounds, so solving again is quick.
    """

    def __init__(self, units: Sequence[Evidence], impact: Range) -> None:
        self.units = units
        self.starts = np.cumsum([0, *(len(unit.edges) - 1 + len(unit.limits.theta) for unit in units)])
        self.matrix = self._regressors()
        self.price = np.concatenate([unit.seen.price - unit.limits.slope * unit.seen.output for unit in units])
        self.period = np.concatenate([unit.seen.period for unit in units])
        self.used = np.concatenate([unit.used for unit in units])
        self.headroom = np.concatenate([unit.headroom for unit in units])
        self.bounds = np.vstack([*map(_bounds_of, units), impact])
        self.full_cost = np.concatenate([*map(_full_cost_of, units), [0]])
        self.highs = highs.silent(presolve="off")
        self._add_coefficients()
        self.fixed_columns = self.highs.getNumCol()
        self.inside, self.is_inside = np.zeros(0, int), np.zeros(len(self.price), bool)
        self.first_gap = np.zeros(len(self.price))
        self._start()

    def _regressors(self) -> Any:
        """What multiplies each coefficient in each observation's gap. The impact comes last."""
        values, columns = [], []
        for start, unit in zip(self.starts, self.units, strict=False):
            seen, count = unit.seen, len(unit.step)
            shared = [*(start + len(unit.edges) - 1 + np.arange(seen.drivers.shape[1])), self.starts[-1]]
            values.append(np.column_stack([np.ones(count), seen.drivers, seen.net_output]))
            columns.append(np.column_stack([start + unit.step, np.tile(shared, (count, 1))]))
        data = np.vstack(values)
        pointers = np.arange(len(data) + 1) * data.shape[1]
        return sparse.csr_array((data.ravel(), np.vstack(columns).ravel(), pointers), (len(data), self.starts[-1] + 1))

    def _add_coefficients(self) -> None:
        """A row for each coefficient, with a column for each of its bounds and for each step that must rise."""
        count = len(self.bounds)
        self.highs.addRows(count, np.zeros(count), np.zeros(count), 0, [], [], [])
        below = [start + np.arange(len(unit.edges) - 2) for start, unit in zip(self.starts, self.units, strict=False)]
        lower_steps = np.concatenate(below)
        unit = np.eye(count)
        matrix = sparse.csr_array(np.vstack([-unit, unit, unit[lower_steps] - unit[lower_steps + 1]]))
        self._add_columns(matrix, np.concatenate([-self.bounds[:, 0], self.bounds[:, 1], 0 * lower_steps]), np.inf)

    def _add_columns(self, rows: Any, cost: Array, upper: float) -> None:
        count = len(cost)
        self.highs.addCols(
            count, cost, np.zeros(count), np.full(count, upper), rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def _take_in(self, rows: Array) -> None:
        self._add_columns(self.matrix[rows], self.price[rows], 0.0)
        self.inside, self.is_inside[rows] = np.append(self.inside, rows), True

    def _start(self) -> None:
        """Begin with the observations that are nearest to their cost, as a sample of the periods gives it."""
        size = WORKING_SET * len(self.bounds)
        if len(self.price) <= 3 * size:
            self._take_in(np.arange(len(self.price)))
            return
        periods = self.period.max() + 1
        is_sampled = np.random.default_rng(0).random(periods) < 2 * size / len(self.price)
        rough = Dual([unit.weighted(is_sampled) for unit in self.units], tuple(self.bounds[-1]))._coefficients(0.0)
        self.first_gap = self.matrix @ rough - self.price
        self._take_in(self._nearest(np.ones(len(self.price), bool)))

    def _nearest(self, among: Array) -> Array:
        """For each step, its observations that were nearest to their cost at the start."""
        rows = np.flatnonzero(among)
        if len(rows) <= WORKING_SET:
            return rows
        step = self.matrix.indices[self.matrix.indptr[rows]]
        order = np.lexsort((np.abs(self.first_gap[rows]), step))
        rank = np.arange(len(rows)) - np.searchsorted(step[order], step[order])
        return rows[order[rank < max(2 * WORKING_SET, len(self.inside) // len(self.bounds))]]

    def _coefficients(self, lean: float, weights: Array | None = None, balance: float = 1.0) -> Array:
        weight = 1.0 if weights is None else weights[self.period]
        used, headroom = self.used * weight * balance, self.headroom * weight / balance
        reward, is_dear = lean * self.full_cost, self.first_gap > 0
        while True:
            held = np.where(self.is_inside, 0, np.where(is_dear, used, -headroom))
            target = reward - held @ self.matrix
            columns = np.arange(len(self.inside), dtype=np.int32) + self.fixed_columns
            self.highs.changeColsBounds(len(columns), columns, -headroom[self.inside], used[self.inside])
            self.highs.changeRowsBounds(len(target), np.arange(len(target), dtype=np.int32), target, target)
            self._run()
            coefficients = np.array(self.highs.getSolution().row_dual)
            gap = self.matrix @ coefficients - self.price
            is_misplaced = ~self.is_inside & (np.where(is_dear, -gap, gap) > 1e-9) & (used + headroom > 0)
            if not is_misplaced.any():
                return np.clip(coefficients, *self.bounds.T)
            self._take_in(self._nearest(is_misplaced))

    def _run(self) -> None:
        """A warm start can stall, and HiGHS's scaling can spoil a small LP whose drivers move together."""
        for scaling in SCALINGS:
            if highs.is_solved(self.highs):
                return
            self.highs.clearSolver()
            self.highs.setOptionValue("simplex_scale_strategy", scaling)
        if not highs.is_solved(self.highs):
            status = self.highs.modelStatusToString(self.highs.getModelStatus())
            raise SolveError(f"HiGHS ended the lost-profit LP of {self.units[0].name} with status {status}.")

    def solve(self, lean: float = 0.0, weights: Array | None = None, balance: float = 1.0) -> Solution:
        """`weights` are by period. A `balance` above 1 counts running at a loss for more, and holding back for less."""
        coefficients = self._coefficients(lean, weights, balance)
        curves = []
        for unit, part in zip(self.units, np.split(coefficients, self.starts[1:]), strict=False):
            steps = len(unit.edges) - 1
            curves.append(Curve(unit.edges, part[:steps], part[steps:], unit.limits.slope))
        return Solution(curves, float(coefficients[-1]))


def _full_cost_of(unit: Evidence) -> Array:
    """What multiplies each of the unit's coefficients in the cost of running all its steps."""
    return np.concatenate([np.diff(unit.edges), np.zeros(len(unit.limits.theta))])


def _bounds_of(unit: Evidence) -> Array:
    return np.vstack([np.tile(unit.limits.level, (len(unit.edges) - 1, 1)), unit.limits.theta])
