"""A lost-profit model of any size, by its dual on HiGHS."""

from typing import Any

import numpy as np
from scipy import sparse

from ifmarket.errors import SolveError
from ifmarket.games.steps.estimation.program import Program
from ifmarket.models.data import Array
from ifmarket.solvers import highs

# Observations for each coefficient that the dual starts with, and takes in at a time.
WORKING_SET = 60
# HiGHS's ways to scale an LP: its default, none, and by the largest value.
SCALINGS = (2, 0, 4)


class Dual:
    """The model's dual has a row for each coefficient and a bounded column for each observation.

    Most observations lie far to one side of their step's cost, so their columns sit at a bound. They stay out of the
    LP until an answer puts them on the other side. New weights change only bounds, so solving again is quick.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.matrix = program, program.matrix()
        self.used, self.headroom = program.used, program.headroom
        self.highs = highs.silent(presolve="off")
        self._add_coefficients()
        self.fixed_columns = self.highs.getNumCol()
        self.inside, self.is_inside = np.zeros(0, int), np.zeros(len(program.price), bool)
        self.first_gap = np.zeros(len(program.price))
        self._start()

    def _add_coefficients(self) -> None:
        """A row for each coefficient, with a column for each of its bounds and for each step that must rise."""
        count = len(self.program.bounds)
        self.highs.addRows(count, np.zeros(count), np.zeros(count), 0, [], [], [])
        constraints, ceilings = self.program.constraints()
        self._add_columns(sparse.csr_array(constraints), ceilings, np.inf)

    def _add_columns(self, rows: Any, cost: Array, upper: float) -> None:
        count = len(cost)
        self.highs.addCols(
            count, cost, np.zeros(count), np.full(count, upper), rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def _take_in(self, rows: Array) -> None:
        self._add_columns(self.matrix[rows], self.program.price[rows], 0.0)
        self.inside, self.is_inside[rows] = np.append(self.inside, rows), True

    def _start(self) -> None:
        """Begin with the observations that are nearest to their cost, as a sample of the periods gives it."""
        program = self.program
        count, size = len(program.price), WORKING_SET * len(program.bounds)
        if count <= 3 * size:
            self._take_in(np.arange(count))
            return
        is_sampled = np.random.default_rng(0).random(program.period.max() + 1) < 2 * size / count
        rough = Dual(program.take(is_sampled[program.period])).minimise(np.zeros(len(program.bounds)))
        self.first_gap = self.matrix @ rough - program.price
        self._take_in(self._nearest(np.ones(count, bool)))

    def _nearest(self, among: Array) -> Array:
        """For each step, its observations that were nearest to their cost at the start."""
        rows = np.flatnonzero(among)
        if len(rows) <= WORKING_SET:
            return rows
        step = self.program.places[rows, 0]
        order = np.lexsort((np.abs(self.first_gap[rows]), step))
        rank = np.arange(len(rows)) - np.searchsorted(step[order], step[order])
        return rows[order[rank < max(2 * WORKING_SET, len(self.inside) // len(self.program.bounds))]]

    def weigh(self, used: Array, headroom: Array) -> None:
        """Set the MW that each observation loses on a gap above zero, and on one below."""
        self.used, self.headroom = used, headroom

    def minimise(self, reward: Array) -> Array:
        """The coefficients with the least lost profit, less `reward` for each unit of them."""
        used, headroom, is_dear = self.used, self.headroom, self.first_gap > 0
        while True:
            held = np.where(self.is_inside, 0, np.where(is_dear, used, -headroom))
            target = reward - held @ self.matrix
            columns = np.arange(len(self.inside), dtype=np.int32) + self.fixed_columns
            self.highs.changeColsBounds(len(columns), columns, -headroom[self.inside], used[self.inside])
            self.highs.changeRowsBounds(len(target), np.arange(len(target), dtype=np.int32), target, target)
            self._run()
            coefficients = np.array(self.highs.getSolution().row_dual)
            gap = self.matrix @ coefficients - self.program.price
            is_misplaced = ~self.is_inside & (np.where(is_dear, -gap, gap) > 1e-9) & (used + headroom > 0)
            if not is_misplaced.any():
                return np.clip(coefficients, *self.program.bounds.T)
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
            raise SolveError(f"HiGHS ended the lost-profit LP of {self.program.name} with status {status}.")
