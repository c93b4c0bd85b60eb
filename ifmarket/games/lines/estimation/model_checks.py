"""Whether the estimators' models, as built, are the ones that their fast paths solve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ifmarket import regression
from ifmarket.caveats import Urgent, warn
from ifmarket.games.lines.estimation.problem import Problem
from ifmarket.models import inverse
from ifmarket.models.data import Array, Observation, Sample
from ifmarket.models.estimators import coefficients, least_squares, robust
from ifmarket.solvers.catalog import Solver
from ifmarket.solvers.forms import has_only, model_check, solved_in_pyomo, treats_alike
from ifmarket.solvers.gateway import solve

FILES = {
    "auto": "models/estimators/least_squares.py",
    "least-squares": "models/estimators/least_squares.py",
    "robust": "models/estimators/robust.py",
    "inverse-lp": "models/inverse.py",
    "random-search": "models/inverse.py",
}
UNREACHED = "The edit reaches the estimates alone, and not their intervals or the choice of game."

# The trial: one supplier's bids, with noise and an outlier. The units are large, so that any likely bound binds.
DRIVERS = np.column_stack([np.ones(7), [0.11, 0.32, 0.19, 0.25, 0.14, 0.29, 0.22]])
IMPLIED = DRIVERS @ [-730.0, 9400.0] + [4, -7, 3, -2, 90, 5, -6]
BIDS, SENSITIVITY, HIGHEST_BID, MEDIAN, THRESHOLD = IMPLIED + 120, np.linspace(2, 5, 7), 5000.0, 6, 8.0
OPEN = (-np.inf, np.inf)


def solver_for_method(method: str, problem: Problem, solver: Solver | None) -> Solver | None:
    """None where the method's fast path may be taken. An edit that this method does not use is warned of."""
    names = tuple(problem.evidence.history.market.units)
    warn_of_unused_edits(names, f'the method "{method}"', FILES.get(method, ""))
    if method in FILES and not _is_as_tested(FILES[method], names):
        return solved_in_pyomo(f"{FILES[method]} with coefficients.py", solver, UNREACHED)
    return solver


def warn_of_unused_edits(names: tuple[str, ...], estimator: str, used: str = "") -> None:
    for file in dict.fromkeys(FILES.values()):
        if file != used and not _is_as_tested(file, names) and (not used or _is_as_tested(used, names)):
            method = [name for name, its_file in FILES.items() if its_file == file][-1]
            warn(
                Urgent(
                    f"The edit to {file} does not reach {estimator}, which made these estimates. "
                    f"--method {method} uses it."
                )
            )


@model_check(coefficients, inverse, least_squares, robust)
def _is_as_tested(file: str, names: tuple[str, ...]) -> bool:
    build, rules, expected = {
        FILES["auto"]: (_least_squares, {"objective"}, regression.least_squares(DRIVERS, IMPLIED)),
        FILES["robust"]: (_robust, {"objective", "split"}, _huber()),
        FILES["inverse-lp"]: (
            _inverse,
            {"objective", "norm", "covers_gradient", "duality_gap", "normalisation"},
            _least_gap(),
        ),
    }[file]
    model = build(["A"], len(IMPLIED))
    if not (has_only(model, rules) and treats_alike(lambda names: build(names, 1), names)):
        return False
    return _solves(build, tuple(expected))


@model_check(coefficients, inverse, least_squares, robust)
def _solves(build: Callable[..., Any], expected: tuple[float, ...]) -> bool:
    model = build(["A"], len(IMPLIED))
    solve(model)
    return np.allclose([theta.value for theta in model.theta.values()], expected, rtol=1e-5)


def _sample(names: list[str], periods: int) -> Sample:
    seen = [
        Observation(
            float(BIDS[j]),
            float(IMPLIED[j]),
            float(SENSITIVITY[j]),
            dict(zip(("theta1", "theta2"), DRIVERS[j].tolist(), strict=True)),
        )
        for j in range(periods)
    ]
    return Sample(
        {(name, j): observation for name in names for j, observation in enumerate(seen)},
        {(name, term): OPEN for name in names for term in ("theta1", "theta2")},
        dict.fromkeys(names, 1.0),
        dict.fromkeys(names, 0.0),
    )


def _least_squares(names: list[str], periods: int) -> Any:
    return least_squares.least_squares_model(_sample(names, periods))


def _robust(names: list[str], periods: int) -> Any:
    return robust.robust_model(_sample(names, periods), dict.fromkeys(names, THRESHOLD))


def _inverse(names: list[str], periods: int) -> Any:
    return inverse.inverse_model(
        _sample(names, periods), 0.0, HIGHEST_BID, dict.fromkeys(names, min(MEDIAN, periods - 1))
    )


def _huber() -> Array:
    return regression.huber(
        DRIVERS, IMPLIED, THRESHOLD, regression.least_squares(DRIVERS, IMPLIED), np.array([OPEN, OPEN])
    )


def _least_gap() -> Array:
    """The LP (9) with y eliminated, as the cuts have it. One supplier leaves one unknown, at a crossing of two cuts."""
    across, over = DRIVERS[:, 1] - DRIVERS[MEDIAN, 1], IMPLIED - IMPLIED[MEDIAN]
    weights = np.append(SENSITIVITY * (HIGHEST_BID - BIDS), -SENSITIVITY * BIDS)
    rise, level = weights * np.tile(across, 2), weights * np.tile(over, 2)
    up, down = rise > 0, rise < 0
    crossings = (np.subtract.outer(level[up], level[down]) / np.subtract.outer(rise[up], rise[down])).ravel()
    theta2 = crossings[(np.outer(crossings, rise) - level).max(axis=1).argmin()]
    return np.array([IMPLIED[MEDIAN] - theta2 * DRIVERS[MEDIAN, 1], theta2])
