"""Whether a model, as it is built, has the form that its fast path assumes.

Each fast path has a check of three parts. The model is built on a small trial, and must have no part that the fast
path does not know. Its solution must be the fast path's. And it must not treat any of the user's suppliers apart.
"""

import logging
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import lru_cache, wraps
from types import ModuleType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity

from ifmarket.caveats import muted, warn
from ifmarket.solvers.catalog import Solver
from ifmarket.usage import recording_uses

RULES = (pyo.Constraint, pyo.Objective, pyo.SOSConstraint, Complementarity, Disjunction)
Check = Callable[..., bool]


def model_check(*modules: ModuleType) -> Callable[[Check], Check]:
    """Runs a check once for the code that these modules hold now. A model that fails on the trial has another form."""

    def decorate(check: Check) -> Check:
        @lru_cache(maxsize=4096)
        def for_code(code: tuple[Any, ...], *arguments: Hashable) -> bool:
            with recording_uses(), muted(), LoggingIntercept(None, "pyomo", logging.WARNING):
                try:
                    return bool(check(*arguments))
                except Exception:
                    return False

        @wraps(check)
        def checked(*arguments: Hashable) -> bool:
            return for_code(
                tuple(value for module in modules for value in vars(module).values() if callable(value)), *arguments
            )

        return checked

    return decorate


def has_only(model: Any, rules: Collection[str], bounds: Collection[float] = ()) -> bool:
    """Whether these are all of its rules, and each variable is free within Params, 0, 1 or these `bounds`.

    That finds what the trial's solution would not show: an addition that does not bind there.
    """
    found = {rule.name for rule in model.component_objects(RULES, active=True, descend_into=pyo.Block)}
    variables = list(model.component_data_objects(pyo.Var, descend_into=pyo.Block))
    numbers = {
        end for variable in variables for end in (variable.lower, variable.upper) if isinstance(end, int | float)
    }
    is_free = not any(variable.fixed or variable.is_integer() for variable in variables)
    return found <= set(rules) and is_free and numbers <= {0, 1, -math.inf, math.inf, *bounds}


def treats_alike(build: Callable[[list[str]], Any], names: Sequence[str]) -> bool:
    """Whether the model that is built for these names is the same as for any others."""
    return _outline(build(list(names))) == _outline(build([f"trial {k}" for k in range(len(names))]))


def _outline(model: Any) -> list[Any]:
    """The bounds of every variable, and the value of every rule at one arbitrary point."""
    variables = list(model.component_data_objects(pyo.Var, descend_into=pyo.Block))
    outline: list[Any] = [(variable.bounds, variable.fixed) for variable in variables]
    for k, variable in enumerate(variables):
        variable.set_value(1 + math.sqrt(k + 2), skip_validation=True)
    for rule in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True, descend_into=pyo.Block):
        outline.append((rule.lb, pyo.value(rule.body), rule.ub) if rule.ctype is pyo.Constraint else pyo.value(rule))
    return outline


def solved_in_pyomo(file: str, solver: Solver | None, unreached: str = "") -> Solver:
    """The solver for a model that has no fast path. The user is told."""
    warn(
        f"As built, {file} is not the model that its fast path assumes, so it was solved in Pyomo. {unreached}".strip()
    )
    return solver or Solver()
