"""The random search of section 5: solve (9) on random halves of the history, and keep what does best on the rest."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ifmarket.errors import InputError
from ifmarket.games.lines.estimation.inverse_lp import Medians, inverse_solver
from ifmarket.games.lines.estimation.problem import Problem
from ifmarket.models.data import Array
from ifmarket.parallel import Progress, each
from ifmarket.solvers.catalog import Solver

RULED_OUT = "The bounds contradict the normalisation of the inverse LP. Widen them, or use the method least-squares."


@dataclass(frozen=True)
class Search:
    """Every iteration's theta, optimum of (9), and discrepancy (12) on its validation periods."""

    thetas: Array
    objectives: Array
    discrepancies: Array
    training_size: int
    is_interrupted: bool = False

    @property
    def best(self) -> int:
        return int(np.nanargmin(self.discrepancies))


def solve_once(problem: Problem, solver: Solver | None) -> Array:
    """The LP (9) on the whole history."""
    everything = problem.is_usable
    if (answer := inverse_solver(problem, solver)(everything, Medians(problem).of(everything))) is None:
        raise InputError(RULED_OUT)
    return answer[0]


def random_search(
    problem: Problem,
    seed: int,
    max_iter: int,
    tolerance: float,
    train_share: float,
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Search:
    """Stops at the first discrepancy under the tolerance. On Ctrl-C it returns what it has."""
    count = int(problem.is_usable.sum())
    size = int(count * train_share)
    if not 2 <= size < count:
        raise InputError(
            f"A train share of {train_share} splits {count} usable periods into {size} and {count - size}."
        )
    # Batches depend on the data alone, so a seed gives one answer on any number of workers. The first are small,
    # because clean data end the search at once.
    longest = int(np.clip(500_000 // problem.is_observed.size, 1, 20 if solver else 250))
    starts = sorted(start for start in {0, 1, 10, *range(0, max_iter, longest)} if start < max_iter)
    batches = [range(*ends) for ends in zip(starts, [*starts[1:], max_iter], strict=True)]
    done: list[tuple[Array, float, float]] = []
    is_interrupted = False
    try:
        for batch in each(partial(_iterations, problem, seed, size, tolerance, solver), batches, executor):
            done += batch
            if progress:
                progress("Random search", len(done), max_iter)
            if done[-1][2] < tolerance:
                break
    except KeyboardInterrupt:
        if not done:
            raise
        is_interrupted = True
    thetas, objectives, discrepancies = map(np.array, zip(*done, strict=True))
    if np.isnan(discrepancies).all():
        raise InputError(RULED_OUT)
    return Search(thetas, objectives, discrepancies, size, is_interrupted)


def training_set(is_usable: Array, size: int, seed: int, iteration: int) -> Array:
    is_training = np.zeros(len(is_usable), bool)
    is_training[np.random.default_rng([seed, iteration]).permutation(np.flatnonzero(is_usable))[:size]] = True
    return is_training


def _iterations(
    problem: Problem, seed: int, size: int, tolerance: float, solver: Solver | None, batch: range
) -> list[tuple[Array, float, float]]:
    solve, medians, is_usable = inverse_solver(problem, solver), Medians(problem), problem.is_usable
    splits = [training_set(is_usable, size, seed, iteration) for iteration in batch]
    anchors = [medians.of(is_training) for is_training in splits]
    results = {}
    # Splits with the same medians need much the same cuts, so they are solved one after another.
    for k in sorted(range(len(batch)), key=lambda k: anchors[k].tolist()):
        if (answer := solve(splits[k], anchors[k])) is None:
            results[k] = np.full(problem.is_fitted.shape, np.nan), np.nan, np.nan
        else:
            results[k] = *answer, discrepancy(problem, answer[0], ~splits[k])
    last = min((k for k, result in results.items() if result[2] < tolerance), default=len(batch) - 1)
    return [results[k] for k in range(last + 1)]


def discrepancy(problem: Problem, theta: Array, is_validation: Array) -> float:
    """Equation (12): the mean distance from each observed bid to the equilibrium bid under theta.

    Observed bids are the equilibrium at their implied costs, so that distance is the error in cost, passed through.
    """
    gap = problem.evidence.history.regimes.pass_through(problem.errors(theta))
    return float(np.abs(gap[problem.is_observed & is_validation[:, None]]).mean())
