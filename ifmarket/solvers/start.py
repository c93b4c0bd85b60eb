"""Starting a mixed-integer solver from a guess at some of the continuous variables."""

import math
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from ifmarket.errors import SolveError, SolverLimitError
from ifmarket.solvers.backend import Backend
from ifmarket.solvers.reformulate import objective_of

NEAR = 1e-3  # of a guess's size: wider than its error, yet narrow enough for presolve to settle most integers


def set_start(model: Any, guesses: Iterable[tuple[Any, float]]) -> None:
    """Record guesses without giving the variables values, so that the model still reads as unsolved."""
    model.starting_point = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.starting_point.update(guesses)


def solve_from_start(model: Any, backend: Backend, kind: str, keeps_incumbent: bool) -> tuple[float, bool]:
    """`Backend.run`, with a solution near the model's guesses as the first incumbent. A bad guess only costs time."""
    if "MI" not in kind or not _solve_near_start(model, backend, kind):
        return backend.run(model, kind, keeps_incumbent=keeps_incumbent)
    objective = objective_of(model)
    first = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    first_value = pyo.value(objective)
    try:
        bound, is_stopped = backend.run(model, kind, keeps_incumbent=keeps_incumbent, is_warm=True)
    except SolverLimitError:
        if not keeps_incumbent:
            raise
        bound, is_stopped = math.nan, True
    # A solver that takes no starting point may stop with a worse one.
    if is_stopped and objective.sense * (pyo.value(objective) - first_value) > 0:
        _load(first)
    return bound, is_stopped


def _solve_near_start(model: Any, backend: Backend, kind: str) -> bool:
    guesses = model.component("starting_point")
    if not isinstance(guesses, pyo.Suffix):
        return False
    model.near_start = pyo.ConstraintList()
    for variable, guess in guesses.items():
        margin = NEAR * (1 + abs(guess))
        if not variable.fixed:
            model.near_start.add((guess - margin, variable, guess + margin))
    try:
        # On a solver of its own: re-solving a model, HiGHS prints a warning for each coefficient that is zero.
        Backend(backend.solver).run(model, kind, keeps_incumbent=True)
    except SolveError:
        return False  # any fault that is not the guess's comes up again in the full solve
    finally:
        model.del_component(model.near_start)
    return True


def _load(values: Iterable[tuple[Any, float | None]]) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
