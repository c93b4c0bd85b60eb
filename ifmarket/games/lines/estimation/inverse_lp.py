"""The LP (9) for any training set: through its Pyomo model, or by generated cuts that give the same optimum."""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

from ifmarket.errors import InfeasibleError, SolveError
from ifmarket.games.lines.estimation.problem import Problem
from ifmarket.models.data import Array
from ifmarket.solvers import highs
from ifmarket.solvers.catalog import Solver

Answer = tuple[Array, float] | None

# For each column of the LP: cuts carried into a split, and cuts added in a round.
KEPT, ADDED = 4, 1
MOST_ROUNDS = 2000


class Medians:
    """Each unit's observation at the median demand of a training set, where its gradient is set to zero."""

    def __init__(self, problem: Problem) -> None:
        history = problem.evidence.history
        demand = np.where(np.isnan(history.market.demand), np.nansum(history.dispatch, axis=1), history.market.demand)
        self.order = np.argsort(demand, kind="stable")
        self.is_observed = problem.is_observed[self.order][:, problem.units]

    def of(self, is_training: Array) -> Array:
        is_candidate = self.is_observed & is_training[self.order, None]
        # A unit that no training period observes keeps the median of all its periods.
        seen = np.where(is_candidate.any(axis=0), is_candidate, self.is_observed).cumsum(axis=0)
        return self.order[(seen >= (seen[-1] + 1) // 2).argmax(axis=0)]


def build_inverse(problem: Problem, where: Array) -> Any:
    from ifmarket.models.inverse import inverse_model

    market = problem.evidence.history.market
    medians = _named(problem, Medians(problem).of(np.ones(len(market), bool)))
    return inverse_model(problem.sample(where), market.alpha_min, market.alpha_max, medians)


def _named(problem: Problem, medians: Array) -> dict[str, int]:
    names = problem.evidence.history.market.units
    return {names[i]: j for i, j in zip(problem.units, medians.tolist(), strict=True)}


def inverse_solver(problem: Problem, solver: Solver | None) -> Callable[[Array, Array], Answer]:
    """A function from (training periods, medians) to (theta, optimum), or to None where bounds rule every theta out."""
    if solver is None:
        return Cuts(problem).solve
    from ifmarket.models.inverse import train_on
    from ifmarket.solvers.gateway import open_solver, solve

    model, backend = build_inverse(problem, problem.is_observed), open_solver(solver)

    def solve_again(is_training: Array, medians: Array) -> Answer:
        train_on(model, set(np.flatnonzero(is_training).tolist()), _named(problem, medians))
        try:
            optimum = solve(model, backend).objective
        except InfeasibleError:
            return None
        return problem.theta_of(model.theta.extract_values()), optimum

    return solve_again


class Cuts:
    """The LP with y eliminated: a period's residual is the sum over its units of max(up * error, -down * error).

    A cut fixes which of the two holds for each unit. It belongs to one period, so it serves every split that trains
    on that period. The normalisation eliminates theta1, which leaves a column for each other coefficient.
    """

    def __init__(self, problem: Problem) -> None:
        history, units = problem.evidence.history, problem.units
        is_observed, bids, market = problem.is_observed[:, units], history.bids[:, units], history.market
        self.shape, self.units = problem.is_fitted.shape, units
        self.unit, term = np.nonzero(problem.is_fitted[units, 1:])
        self.places = np.array(units)[self.unit], term + 1
        self.driver = np.where(is_observed[:, self.unit], history.drivers.values[:, *self.places], 0)
        self.implied = np.where(is_observed, problem.evidence.implied[:, units], 0)
        self.up = np.where(is_observed, problem.sensitivity[:, units] * (market.alpha_max - bids), 0)
        self.down = np.where(is_observed, problem.sensitivity[:, units] * (bids - market.alpha_min), 0)
        self.of_unit = (self.unit[:, None] == np.arange(len(units))).astype(float)
        self.level_bounds = problem.bounds[units, 0]
        self.is_bounded = np.isfinite(self.level_bounds).any(axis=1)
        self.lower, self.upper = np.vstack([problem.bounds[self.places], [0, np.inf]]).T.copy()
        self.cost = np.eye(len(self.lower))[-1]
        self.highs = highs.silent(presolve="off", simplex_scale_strategy=0, simplex_dual_edge_weight_strategy=1)
        # The pool: each cut's period, its weight on each unit's error, and when it last bound.
        self.period, self.weight, self.used = np.zeros(0, int), np.zeros((0, len(units))), np.zeros(0)
        self.clock, self.slopes = 0, np.zeros(len(self.unit))

    def solve(self, is_training: Array, medians: Array) -> Answer:
        at_median = self.driver[medians[self.unit], np.arange(len(self.unit))]
        level = self.implied[medians, np.arange(len(medians))]
        rows = np.flatnonzero(is_training)
        across, over = self.driver[rows] - at_median, self.implied[rows] - level
        up, down, position = self.up[rows], -self.down[rows], np.cumsum(is_training) - 1

        def add(chosen: Array, weight: Array) -> None:
            matrix = np.empty((len(chosen), len(self.lower)))
            matrix[:, :-1], matrix[:, -1] = weight[:, self.unit] * across[chosen], -1
            highs.add_rows(self.highs, matrix, np.full(len(chosen), -np.inf), (weight * over[chosen]).sum(axis=1))

        self.highs.clearModel()
        self.highs.addCols(len(self.cost), self.cost, self.lower, self.upper, 0, [], [], [])
        if self.is_bounded.any():
            matrix = np.pad(-at_median * self.of_unit.T, ((0, 0), (0, 1)))
            highs.add_rows(self.highs, matrix[self.is_bounded], *(self.level_bounds.T - level)[:, self.is_bounded])
        kept = np.flatnonzero(is_training[self.period])
        kept = kept[np.argsort(-self.used[kept], kind="stable")[: KEPT * len(self.lower)]]
        add(position[self.period[kept]], self.weight[kept])
        periods, weights = [self.period[kept]], [self.weight[kept]]

        slopes, optimum, is_solved = self.slopes, 0.0, False
        for _ in range(MOST_ROUNDS):
            error = (across * slopes) @ self.of_unit - over
            weight = np.where(error > 0, up, down)
            residual = (weight * error).sum(axis=1)
            violated = np.flatnonzero(residual > optimum + 1e-9 * optimum + 2e-7)
            if is_solved and not len(violated):
                break
            violated = violated[np.argsort(-residual[violated])[: ADDED * len(self.lower)]]
            add(violated, weight[violated])
            periods.append(rows[violated])
            weights.append(weight[violated])
            if not (is_solved := self._run()):
                return None
            solution = self.highs.getSolution()
            *others, optimum = solution.col_value
            slopes = np.array(others)
        else:
            raise SolveError("The cuts of the inverse LP did not converge. Name a solver, to use the full model.")

        self.slopes = slopes
        self._remember(kept, np.concatenate(periods), np.vstack(weights), solution.row_dual[self.is_bounded.sum() :])
        theta = np.zeros(self.shape)
        theta[self.places], theta[self.units, 0] = slopes, level - (at_median * slopes) @ self.of_unit
        return theta, optimum

    def _run(self) -> bool:
        """Whether the LP is feasible. The quick settings fail on rare occasions, and HiGHS's own then take over."""
        if highs.is_solved(self.highs):
            return True
        quick, self.highs = self.highs, highs.silent()
        self.highs.passModel(quick.getLp())
        if highs.is_solved(self.highs):
            return True
        if (status := self.highs.getModelStatus()) != highspy.HighsModelStatus.kInfeasible:
            raise SolveError(f"HiGHS ended the inverse LP with status {self.highs.modelStatusToString(status)}.")
        return False

    def _remember(self, kept: Array, periods: Array, weights: Array, duals: list[float]) -> None:
        """Keep the cuts that bound, and forget those that have not bound for longest."""
        self.clock += 1
        binds = np.array(duals) != 0
        self.used[kept[binds[: len(kept)]]] = self.clock
        binds[: len(kept)] = False
        old = np.argsort(-self.used, kind="stable")[: 4 * KEPT * len(self.lower)]
        self.period, self.weight = (
            np.append(self.period[old], periods[binds]),
            np.vstack([self.weight[old], weights[binds]]),
        )
        self.used = np.append(self.used[old], np.full(binds.sum(), self.clock))


def residuals(problem: Problem, theta: Array) -> Array:
    """Each period's epsilon in (9): what its suppliers could gain under theta by moving their bids, to first order."""
    history = problem.evidence.history
    gradient = problem.sensitivity * problem.errors(theta)
    gain = np.maximum(
        (history.market.alpha_max - history.bids) * gradient, (history.market.alpha_min - history.bids) * gradient
    )
    return gain.sum(axis=1, where=problem.is_observed)
