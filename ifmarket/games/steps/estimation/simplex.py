"""A small lost-profit model by Barrodale and Roberts's simplex method, which ends before HiGHS has loaded the LP."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ifmarket.games.steps.estimation.program import Program
from ifmarket.models.data import Array

# Prices move by about this share while the optimum is sought, so that no two gaps close at once and nothing cycles.
JITTER = 1e-10
# The share of the price by which taking the jitter away may carry a gap past zero.
PRICE_TOLERANCE = 1e-7
# The share of all MW below which a fall in the lost profit counts as rounding.
MW_TOLERANCE = 1e-12
PIVOTS_PER_COEFFICIENT = 50
# With more coefficients than this, a sparse product is the quicker one.
MOST_DENSE = 14


class StalledError(Exception):
    """No optimum was proven."""


class Simplex:
    """Lost profit is linear but for a kink where a row's gap is zero. At a vertex, the gaps of the `basis` are zero.

    A pivot opens one of those gaps, and passes as many kinks as still lower the loss. The rows are the observations,
    then an anchor for each coefficient, then the constraints. The anchors make the first guess a vertex, and cost
    nothing to leave. A constraint is a row that loses without limit on a gap above zero.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        count, size = len(program.price), len(program.bounds)
        constraints, ceilings = program.constraints()
        self.matrix = np.zeros((count + size + len(ceilings), size), order="F")
        cells = program.places * len(self.matrix) + np.arange(count)[:, None]
        self.matrix.ravel("F")[cells.ravel("F")] = program.regressors.ravel("F")
        self.matrix[count : count + size], self.matrix[count + size :] = np.eye(size), constraints
        self.for_products: Any = self.matrix
        if size > MOST_DENSE:
            self.for_products = sparse.vstack([program.matrix(), sparse.csr_array(self.matrix[count:])], "csr")

        observed = self.matrix[:count]
        self.price = np.concatenate([program.price, _guess(program, observed), ceilings])
        self.scale = float(np.abs(program.price).sum()) / max(count, 1) or 1.0
        self.jitter = self.scale * _jitter(len(self.price).bit_length())[: len(self.price)]
        self.jitter[count : count + size] = 0
        self.jittered = self.price + self.jitter

        # An anchor holds for good where the bounds leave no choice.
        anchors = np.where(program.bounds[:, 0] < program.bounds[:, 1], 0, np.inf)
        self.used = np.concatenate([program.used, anchors, np.full(len(ceilings), np.inf)])
        self.headroom = np.concatenate([program.headroom, anchors, np.zeros(len(ceilings))])
        # An edge's length is how far it moves the gaps, for which a sample of them will do.
        sample = observed[:: 1 + count // (50 * size)]
        self.gram = sample.T @ sample
        self.gram += np.diag(1e-9 * self.gram.diagonal() + 1e-9)
        self.basis = count + np.arange(size)
        self.inverse: Array = np.eye(size)
        self._measure_gaps()

    def weigh(self, used: Array, headroom: Array) -> None:
        """Set the MW that each observation loses on a gap above zero, and on one below."""
        self.used[: len(used)], self.headroom[: len(used)] = used, headroom
        self.mw = self.used + self.headroom
        total = float(self.mw[: len(used)].sum()) or 1.0
        self.tolerance, self.mean_mw = MW_TOLERANCE * total, total / max(len(used), 1)
        self._measure_gradient()

    def minimise(self, reward: Array) -> Array:
        """The coefficients with the least lost profit, less `reward` for each unit of them."""
        is_fresh = True
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(PIVOTS_PER_COEFFICIENT * len(self.basis)):
                if edge := self._steepest_edge(reward):
                    self._pivot(*edge)
                    is_fresh = False
                elif is_fresh:
                    return self._vertex()
                else:  # pivots gather rounding errors, so the proof is worked out anew
                    self._invert()
                    self._measure_gaps()
                    self._measure_gradient()
                    is_fresh = True
        raise StalledError

    def _invert(self) -> None:
        try:
            self.inverse = np.linalg.inv(self.matrix[self.basis])
        except np.linalg.LinAlgError as error:
            raise StalledError from error

    def _measure_gaps(self) -> None:
        """Those of the basis are marked as infinite, so that no pivot meets them."""
        self.gap = self.for_products @ self.inverse.dot(self.jittered[self.basis]) - self.jittered
        self.gap[self.basis] = np.inf

    def _measure_gradient(self) -> None:
        """Of the profit that is lost outside the basis."""
        slopes = np.where(self.gap > 0, self.used, -self.headroom)
        slopes[self.basis] = 0
        if slopes.max() == np.inf:  # rounding has broken a constraint
            raise StalledError
        self.gradient = slopes.dot(self.matrix)

    def _steepest_edge(self, reward: Array) -> tuple[int, float, float] | None:
        """The place in the basis whose gap to open, the sign of that gap, and how fast the loss then falls."""
        inverse = self.inverse
        slopes = (self.gradient - reward).dot(inverse)
        falls = np.maximum(-slopes - self.used[self.basis], slopes - self.headroom[self.basis]) - self.tolerance
        if falls[falls.argmax()] <= 0:
            return None
        lengths = np.sqrt(np.add.reduce(self.gram.dot(inverse) * inverse))
        place = int((falls / lengths).argmax())
        if not falls[place] > 0:  # the inverse is spoilt
            raise StalledError
        return place, -1.0 if slopes[place] > 0 else 1.0, float(falls[place])

    def _pivot(self, place: int, sign: float, fall: float) -> None:
        column, leaving = self.inverse[:, place], self.basis[place]
        rate = self.for_products @ (sign * column)
        met = self._kinks_met(rate, fall)
        entering = met[-1]

        changes = np.copysign(self.mw[met], rate[met])
        changes[-1] = self.headroom[entering] if rate[entering] > 0 else -self.used[entering]
        opened = self.used[leaving] if sign > 0 else -self.headroom[leaving]
        self.gradient += changes.dot(self.matrix[met]) + opened * self.matrix[leaving]

        distance = -self.gap[entering] / rate[entering]
        rate *= distance
        self.gap += rate
        self.gap[entering], self.gap[leaving] = np.inf, sign * distance

        row = self.matrix[entering].dot(self.inverse)
        column = column / row[place]
        self.inverse -= column[:, None] * row
        self.inverse[:, place], self.basis[place] = column, entering

    def _kinks_met(self, rate: Array, fall: float) -> Array:
        """The rows whose gaps close along an edge, in turn, up to the one at which the loss stops falling."""
        closing = rate / self.gap  # the further below zero, the sooner
        # Sorting every row is slow, so a sample tells how far to look.
        sample, rank = closing[::8].copy(), int(fall / self.mean_mw / 2) + 3
        while True:
            cutoff = 0.0
            if rank < len(sample):
                sample.partition(rank)
                cutoff = min(0.0, sample[rank])
            rows = (closing < cutoff).nonzero()[0]
            rows = rows[closing[rows].argsort()]
            last = np.abs(self.mw[rows] * rate[rows]).cumsum().searchsorted(fall)
            if last < len(rows):
                return rows[: last + 1]
            if cutoff == 0:
                raise StalledError
            rank *= 8

    def _vertex(self) -> Array:
        """The basis at the true prices. It is still optimal if no gap has changed its sign."""
        moved = self.for_products @ self.inverse.dot(self.jitter[self.basis])
        tolerance = PRICE_TOLERANCE * self.scale
        if not np.abs(moved).max() <= tolerance:
            beyond = np.where(self.gap > 0, moved - self.gap, self.gap - moved)
            if not (beyond[self.mw > 0] <= tolerance).all():
                raise StalledError
        return self.inverse.dot(self.price[self.basis]).clip(*self.program.bounds.T)


@cache
def _jitter(bits: int) -> Array:
    """Above zero, so that it eases the constraints."""
    return JITTER * np.random.default_rng(0).uniform(0.5, 1.5, 2**bits)


def _guess(program: Program, matrix: Array) -> Array:
    """Least squares where a step was marginal, brought within the constraints."""
    low, high = program.bounds.T
    guess, rows = np.zeros(len(low)).clip(low, high), np.flatnonzero((program.used > 0) & (program.headroom > 0))
    marginal = matrix[rows]
    free = marginal * (low < high)
    gram = free.T @ free
    ridge = np.diag(1e-9 * gram.diagonal() + 1e-9)
    guess += np.linalg.solve(gram + ridge, (program.price[rows] - marginal @ guess) @ free)
    for step in program.lower_steps.tolist():
        guess[step + 1] = max(guess[step], guess[step + 1])
    return guess.clip(low, high)
