"""One period's program with its bids in, and the rows that a solver has to see."""

from dataclasses import dataclass

import numpy as np

from ifmarket.compiler.sparse_program import SparseProgram
from ifmarket.market.offers import Offers
from ifmarket.models.data import Array
from ifmarket.models.program import Program

MOST_NEW_ROWS = 60  # for each solve. Relieving the worst lines relieves most of the others


@dataclass(frozen=True)
class Offered:
    """There is a column for each piece in place of each unit. `source` is each one's column of the `program`."""

    program: SparseProgram
    source: Array
    cost: Array
    slope: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, program: SparseProgram, pieces: Offers, t: int) -> "Offered":
        shape = program.shape
        others = np.arange(pieces.unit[-1] + 1, len(shape.columns))
        return cls(
            program,
            np.append(pieces.unit, others),
            np.append(pieces.alpha[t], shape.cost[others]),
            np.append(pieces.beta, shape.slope[others]),
            np.append(pieces.lower[t], program.lower[others]),
            np.append(pieces.upper[t], program.upper[others]),
        )

    def joined(self, z: Array) -> Array:
        """From these columns to the program's."""
        return np.bincount(self.source, z)

    def essential_rows(self) -> list[int]:
        """Few lines ever bind, so an inequality stays out until it is broken, unless it is all that bounds a column."""
        program = self.program
        is_essential = program.floor == program.ceiling
        if (is_unbounded := (self.slope == 0) & np.isinf(self.upper - self.lower)).any():
            weights = np.random.default_rng(0).uniform(1, 2, len(is_unbounded))
            is_essential |= np.abs(program.shape.terms.levels(self.joined(weights * is_unbounded))) > 1e-11
        return np.flatnonzero(is_essential).tolist()

    def strained_rows(self, z: Array, known: list[int], margin: float = 0.0) -> list[int]:
        """The rows not yet `known` that z breaks worst, or comes within a `margin` of, as a share of their level."""
        program = self.program
        level = program.shape.terms.levels(self.joined(z))
        excess = np.maximum(program.floor - level, level - program.ceiling) / (1 + np.abs(level)) + margin
        excess[known] = 0
        broken = np.flatnonzero(excess > 1e-9)
        return broken[np.argsort(-excess[broken], kind="stable")[:MOST_NEW_ROWS]].tolist()

    def terms(self, rows: list[int]) -> Array:
        return self.program.shape.terms.rows(rows)[:, self.source]

    def on_rows(self, rows: list[int]) -> Program:
        """As a dense program that has only these rows. It is for solving, and says nothing of who is paid."""
        program, shape, matrix = self.program, self.program.shape, self.terms(rows)
        return Program(
            columns=[shape.columns[j] for j in self.source.tolist()],
            cost=self.cost,
            slope=self.slope,
            lower=self.lower,
            upper=self.upper,
            holder=shape.holder[self.source],
            rows=[shape.rows[k] for k in rows],
            matrix=matrix,
            floor=program.floor[rows],
            ceiling=program.ceiling[rows],
            is_paid=shape.is_paid[rows],
            direct=0 * matrix,
            hub=program.hub[rows],
        )

    def all_duals(self, rows: list[int], y: Array) -> Array:
        duals = np.zeros(len(self.program.floor))
        duals[rows] = y
        return duals
