"""A day's model on a named solver: first its integers, then its prices with those fixed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ifmarket.solvers.backend import Backend
from ifmarket.solvers.catalog import Solver
from ifmarket.solvers.gateway import solve
from ifmarket.solvers.reformulate import classify, integers_of, objective_of


def solve_schedule(model: Any, solver: Solver) -> tuple[float, bool]:
    """Load the best schedule found. Returns its relative gap, NaN if the solver gave none, and if time ran out."""
    if not (integers := integers_of(model)):
        solve(model, solver)
        return 0.0, False
    backend, kind = Backend(solver), classify(model)
    if kind in backend.can.solves:
        bound, is_timed_out = backend.run(model, kind, keeps_incumbent=True)
    else:
        bound, is_timed_out = solve(model, backend).bound, False
    for variable in integers:
        variable.fix(round(variable.value or 0))
        variable.domain = pyo.Reals  # a solver gives no duals beside an integer, even a fixed one
    if (kind := classify(model)) in backend.can.solves:
        Backend(replace(solver, time_limit=None)).run(model, kind)
    if np.isnan(bound) and not is_timed_out:
        return solver.gap or 0.0, False
    cost = pyo.value(objective_of(model))
    return float(np.maximum(cost - bound, 0)) / max(abs(cost), 1), is_timed_out
