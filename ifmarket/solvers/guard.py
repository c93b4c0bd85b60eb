"""Stopping a solver that is handed a strategic model directly, where it would give a wrong answer.

Most of Pyomo's interfaces skip complementarity and disjunctions without a word. All of them read the Params in a
constraint, so the guard is a Param that checks its model whenever it is read.
"""

from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import ScalarParam
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity

from ifmarket.errors import UnsupportedModelError
from ifmarket.solvers.reformulate import active


class CheckedZero(ScalarParam):
    """Zero, if a solver can take the model as it stands."""

    def __call__(self, exception: bool = True) -> Any:
        if exception and self.is_constructed():
            _check(self.parent_block().parent_block())
        return super().__call__(exception=exception)


# Pyomo's SCIP interface looks each node up by its exact type, so it has to be told that this one is a Param.
with suppress(ImportError, KeyError):
    from pyomo.contrib.solver.solvers.scip.base import _operator_map

    _operator_map[CheckedZero] = _operator_map[ScalarParam]


def add_guard(model: Any) -> None:
    model.solver_guard = guard = pyo.Block()
    guard.zero = CheckedZero(initialize=0, mutable=True)
    guard.unused = pyo.Var(bounds=(0, 1), initialize=0)
    guard.is_read = pyo.Constraint(expr=guard.unused + guard.zero == 0)


def remove_guard(model: Any) -> None:
    """For a rewritten copy that is used at once, and so cannot fall out of date."""
    if model.component("solver_guard") is not None:
        model.del_component("solver_guard")


def _check(model: Any) -> None:
    if skipped := active(model, Complementarity) + active(model, Disjunction):
        raise UnsupportedModelError(
            f"A Pyomo solver would skip {skipped[0].name} in the {model.name} model, and give wrong prices. "
            "Call ifmarket.solve(model), or give the solver ifmarket.export_model(model)."
        )
    if changed := model.big_m.changed_params(model):
        raise UnsupportedModelError(
            f"{changed[0]} has changed since the big-M bounds of the {model.name} model were derived. "
            "Change it in the model as built, then call ifmarket.solve or ifmarket.export_model on that."
        )
