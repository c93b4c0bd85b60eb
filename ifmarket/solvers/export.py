"""Models that leave the package: as a copy for a plain Pyomo solver, or as a file."""

from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.label import ShortNameLabeler

from ifmarket.errors import InputError
from ifmarket.solvers.guard import remove_guard
from ifmarket.solvers.reformulate import (
    active,
    drop_zero_squares,
    forget_duals,
    integers_of,
    needs_rewriting,
    rewrite,
    update_big_m,
)

FORMATS = (".lp", ".mps", ".nl", ".gms")
LONGEST_NAME = 200
LONGEST_GAMS_NAME = 60


def export_model(model: Any) -> Any:
    """A copy that `SolverFactory(...).solve` can take. The answer is then in the copy, under the same names.

    Complementarity and disjunctions become binaries, with big-M bounds from the Params as they are now. So make
    any edit to the model, and then export it again.
    """
    update_big_m(model)
    copy = model.clone()
    if needs_rewriting(copy):
        rewrite(copy, sos1=False)
    for objective in active(copy, pyo.Objective):
        drop_zero_squares(objective)
    forget_duals(copy)
    if integers_of(copy) and copy.component("dual") is not None:
        copy.dual.direction = pyo.Suffix.LOCAL  # asking a solver for a MILP's duals is an error
    return copy


def write_model(model: Any, path: str | Path) -> None:
    """Write `export_model(model)` as .lp, .mps, .nl or .gms, with names that are readable and distinct.

    An .nl file holds no names, so they go in a .row and a .col file beside it.
    """
    suffix = Path(path).suffix
    if suffix not in FORMATS:
        raise InputError(f"{path}: the name must end in .lp, .mps, .nl or .gms.")
    copy = export_model(model)
    remove_guard(copy)
    copy.name = "_".join(model.name.split())
    options: dict[str, Any]
    if suffix == ".nl":
        options = {"symbolic_solver_labels": True}
    elif suffix == ".gms":
        options = {"labeler": ShortNameLabeler(LONGEST_GAMS_NAME, "_", caseInsensitive=True, labeler=_gams_name)}
    else:
        options = {"labeler": ShortNameLabeler(LONGEST_NAME, "_", caseInsensitive=True, labeler=_plain_name)}
    copy.write(str(path), io_options=options)


def _plain_name(component: Any) -> str:
    name = component.getname(fully_qualified=True).replace("[", "(").replace("]", ")").replace("'", "")
    return "".join(c if c.isascii() and (c.isalnum() or c in "()") else "_" for c in name)


def _gams_name(component: Any) -> str:
    """A name in GAMS has no brackets, starts with a letter, and is no reserved word.

    It is cut here, because Pyomo's labeler would cut off its start.
    """
    prefix = "x_" if component.ctype is pyo.Var else "c_"
    name = prefix + _plain_name(component).replace("(", "_").replace(")", "")
    return name[: LONGEST_GAMS_NAME - 10]
