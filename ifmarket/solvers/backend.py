"""One call to one solver, through either of Pyomo's interfaces. The status is read before anything is loaded."""

import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import identify_variables
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ifmarket.errors import (
    InfeasibleError,
    InputError,
    SolveError,
    SolverLimitError,
    SolverUnavailableError,
    UnboundedError,
    did_you_mean,
)
from ifmarket.solvers import cbc, highs
from ifmarket.solvers.catalog import CATALOG, Solver, capabilities
from ifmarket.solvers.checks import fault_in_point, sign_of_duals
from ifmarket.solvers.reformulate import forget_duals, linear_objective, objective_of
from ifmarket.usage import PYOMO, Use, report_use

DEFAULT_GAP = 1e-9
OPTIMAL = ("optimal", "globallyOptimal", "locallyOptimal", "convergenceCriteriaSatisfied")
STOPPED = ("maxTimeLimit", "iterationLimit", "feasible")
GLPK_NO_OPTIMUM = re.compile(r"HAS (NO \w+ FEASIBLE|UNBOUNDED)")
# CPLEX's barrier stops with one of these when a QP's primal or dual objective runs away. Pyomo calls both an error.
CPLEX_DIVERGED = (21, 22)
LICENCE = re.compile(r"licen[cs]|size.limit|community edition|too large|too many rows", re.IGNORECASE)


@contextmanager
def _quiet() -> Iterator[None]:
    """Failures become typed errors, so Pyomo's and the vendors' own notices would only repeat them."""
    with LoggingIntercept(None, "pyomo", logging.WARNING), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Ended(NamedTuple):
    status: str
    is_loaded: bool
    bound: float


class Backend:
    """An installed solver. It is kept between solves, so that persistent interfaces only send what changed."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.can = solver, capabilities(solver)
        self.is_highs = "highs" in solver.label
        self.engine = self._open()
        self.options = {**self.can.defaults, **self._common_options(), **solver.options}
        if "cbc" in solver.label and solver.options:
            cbc.check_options(str(self.engine.executable()), solver.options)

    def _open(self) -> Any:
        name, can = self.solver.label, self.can
        with highs.ONE_AT_A_TIME, _quiet():
            if isinstance(self.solver.name, str):
                engine = pyo.SolverFactory(can.interface) if can.is_legacy else SolverFactory(can.interface)
            else:
                engine = self.solver.name
            try:
                is_available = engine.available(False) if self._is_legacy(engine) else engine.available()
                if is_available and name == "gurobi":  # Pyomo miscounts licences if this one never holds a model
                    engine.set_instance(pyo.ConcreteModel())
            except Exception:
                is_available = False
        if is_available:
            return engine
        if name in pyo.SolverFactory or name in CATALOG:
            raise SolverUnavailableError(
                f"The solver {name} is not installed, or has no licence. To get it: {can.install}\n"
                "`ifmarket solvers` lists those that are ready."
            )
        raise SolverUnavailableError(
            f'Pyomo knows no solver "{name}".{did_you_mean(name, CATALOG)} `ifmarket '
            "solvers` lists those that are ready."
        )

    @staticmethod
    def _is_legacy(engine: Any) -> bool:
        return isinstance(engine, LegacySolverWrapper) or not isinstance(engine, SolverBase)

    def _common_options(self) -> dict[str, Any]:
        """Limits go in under the solver's own names, because several interfaces drop Pyomo's generic ones."""
        options = {self.can.gap: DEFAULT_GAP} if self.can.gap else {}
        for common in ("time_limit", "gap", "threads"):
            value, native = getattr(self.solver, common), getattr(self.can, common)
            if value is None or (common == "threads" and value == 1 and native is None):
                continue
            if native is None:
                raise InputError(f"{self.solver.label} has no known setting for {common}. Pass it under `options`.")
            is_whole = common == "threads" or native == "tmlim"
            options[native] = math.ceil(value) if is_whole else float(value)
        return options

    def run(self, model: Any, kind: str, *, keeps_incumbent: bool = False, is_warm: bool = False) -> tuple[float, bool]:
        """Solve and load the solution, with duals if the model has a `dual` suffix and is continuous.

        Returns the solver's bound on a minimum, and whether it stopped at its time limit. That is an error, unless
        it has found a point and `keeps_incumbent`. If the model `is_warm`, its values are the solver's first incumbent.
        """
        report_use(Use(PYOMO, self.solver.label))
        options = dict(self.options)
        if kind.startswith("nonconvex") and "cplex" in self.solver.label:
            options.setdefault("optimalitytarget", 3)
        attempts = [options]
        if self.is_highs and kind == "QP":
            attempts = [guard | {"qp_iteration_limit": highs.QP_ITERATIONS} | options for guard in highs.QP_ATTEMPTS]
        variables, fault = list(model.component_data_objects(pyo.Var)), ""
        before = [variable.value for variable in variables]
        for attempt in attempts:
            with highs.ONE_AT_A_TIME, _quiet(), linear_objective(model, kind):
                with_duals = self.can.duals and "MI" not in kind
                status, is_loaded, bound = self._attempt(model, attempt, with_duals, keeps_incumbent, is_warm)
            if is_loaded:
                if not (fault := self._fault(model, kind)):
                    return bound, status not in OPTIMAL
                forget_duals(model)
                for variable, value in zip(variables, before, strict=True):
                    variable.set_value(value, skip_validation=True)
            if status == "maxTimeLimit":
                break
        said = f"{self.solver.label} ended the {model.name} model with status {status}"
        if status in OPTIMAL:
            raise SolveError(f"{said}, but {fault}. Use a solver that suits this model, which is a {kind}.")
        if "unbounded" in status.lower() and self._is_feasible(model, options):
            raise UnboundedError(f"{said}: its objective has no bound. Bound the variables that improve it.")
        if "infeasible" in status.lower() or "unbounded" in status.lower():
            raise InfeasibleError(f"{said}: no point meets all its constraints.")
        if "max" in status or "Limit" in status or status in ("feasible", "intermediateNonInteger"):
            raise SolverLimitError(f"{said}, before it proved an optimum. Raise the time limit, or allow a gap.")
        raise SolveError(f"{said}. Run again with the solver's log on, or try another solver.")

    def _fault(self, model: Any, kind: str) -> str:
        """What is wrong with the loaded answer. Duals of the opposite convention are turned round."""
        if fault := fault_in_point(model):
            return fault
        if kind in ("LP", "QP") and model.component("dual") is not None and len(model.dual):
            if not (sign := sign_of_duals(model)):
                return "its duals do not prove that point optimal"
            model.dual.update({constraint: sign * dual for constraint, dual in model.dual.items()})
        return ""

    def _is_feasible(self, model: Any, options: dict[str, Any]) -> bool:
        """Presolve often cannot tell an unbounded model from an infeasible one. Without an objective it can."""
        work = model.clone()
        objective = objective_of(work)
        objective.set_value(0 * next(iter(identify_variables(objective.expr, include_fixed=False)), 0))
        with highs.ONE_AT_A_TIME, _quiet():
            return self._attempt(work, options, with_duals=False).status in OPTIMAL

    def _attempt(
        self,
        model: Any,
        options: dict[str, Any],
        with_duals: bool,
        keeps_incumbent: bool = False,
        is_warm: bool = False,
    ) -> Ended:
        if self.is_highs:
            highs.prepare(options)
        # HiGHS counts its time limit across solves, and a persistent solver with updates off returns its old answer.
        if isinstance(self.solver.name, str):
            if self.is_highs and "time_limit" in options:
                self.engine = self._open()
        elif hasattr(self.engine, "set_instance") and not isinstance(self.engine, PersistentSolver):
            self.engine.set_instance(model)
        suffix = model.component("dual")
        if suffix is not None:
            suffix.clear()
            direction, suffix.direction = suffix.direction, pyo.Suffix.IMPORT if with_duals else pyo.Suffix.LOCAL
        try:
            solve = self._solve_legacy if self._is_legacy(self.engine) else self._solve_new
            return solve(model, options, keeps_incumbent, self._warm_start() if is_warm else {})
        except Exception as error:
            if LICENCE.search(str(error)):
                limit = f" Its free edition allows {self.can.free_limit}." if self.can.free_limit else ""
                raise SolverUnavailableError(
                    f"The {self.solver.label} licence refuses the {model.name} model ({str(error).strip()}).{limit} "
                    "Use a full licence, or the solver highs, which has no limit."
                ) from error
            raise SolveError(f"{self.solver.label} failed on the {model.name} model: {error}") from error
        finally:
            if suffix is not None:
                suffix.direction = direction

    def _warm_start(self) -> dict[str, bool]:
        """The keyword by which this interface takes a starting point, if it has one."""
        if not self._is_legacy(self.engine):
            return {"warmstart_discrete_vars": True} if "warmstart_discrete_vars" in self.engine.CONFIG else {}
        is_capable = hasattr(self.engine, "warm_start_capable") and self.engine.warm_start_capable()
        return {"warmstart": True} if is_capable else {}

    def _solve_new(self, model: Any, options: dict[str, Any], keeps_incumbent: bool, start: dict[str, bool]) -> Ended:
        result = self.engine.solve(
            model,
            tee=self.solver.log,
            solver_options=options,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **start,
        )
        status = str(result.termination_condition.name)
        has_point = result.incumbent_objective is not None and math.isfinite(result.incumbent_objective)
        if is_loaded := status in OPTIMAL or (keeps_incumbent and status in STOPPED and has_point):
            result.solution_loader.load_vars()
            if model.component("dual") is not None and model.dual.import_enabled():
                model.dual.update(result.solution_loader.get_duals())
        return Ended(status, is_loaded, _number(result.objective_bound))

    def _solve_legacy(
        self, model: Any, options: dict[str, Any], keeps_incumbent: bool, start: dict[str, bool]
    ) -> Ended:
        if isinstance(self.engine, PersistentSolver):
            self.engine.set_instance(model)
        result = self.engine.solve(model, tee=self.solver.log, options=options, load_solutions=False, **start)
        status = str(result.solver.termination_condition)
        # GLPK calls a point within the gap merely feasible. CPLEX and Xpress give some limits no name.
        log = getattr(self.engine, "_log", None) or ""
        if status == "feasible" and "GAP TOLERANCE REACHED" in log:
            status = "optimal"
        elif (status == "other" and GLPK_NO_OPTIMUM.search(log)) or (status == "error" and self._has_cplex_diverged()):
            status = "infeasibleOrUnbounded"
        elif status in ("other", "error") and len(result.solution):
            status = "feasible"
        if is_loaded := status in OPTIMAL or (keeps_incumbent and status in STOPPED and len(result.solution) > 0):
            if status not in OPTIMAL:
                result.solver.status = pyo.SolverStatus.aborted  # Pyomo loads nothing after an error
            model.solutions.load_from(result)
        return Ended(status, is_loaded, _number(result.problem.lower_bound))

    def _has_cplex_diverged(self) -> bool:
        native = getattr(self.engine, "_solver_model", None)
        return "cplex" in self.solver.label and native is not None and native.solution.get_status() in CPLEX_DIVERGED


def _number(bound: Any) -> float:
    return float(bound) if isinstance(bound, int | float) and math.isfinite(bound) else math.nan


def installed_solvers() -> pd.DataFrame:
    """The solvers with plain names: whether each is ready, what it solves, and how to get it."""
    rows = {}
    for name, can in CATALOG.items():
        try:
            version = ".".join(map(str, (Backend(Solver(name)).engine.version() or ())[:3]))
        except SolverUnavailableError:
            version = None
        rows[name] = {
            "installed": version is not None,
            "version": version or "",
            "solves": ", ".join(can.solves),
            "duals": can.duals,
            "complementarity": "SOS1" if can.sos1 else "big-M",
            "free_edition": can.free_limit,
            "install": can.install,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("solver")
