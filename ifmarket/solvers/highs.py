"""HiGHS's own traps, closed in one place for Pyomo models and for the fast paths that call highspy."""

import threading
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from ifmarket.errors import InputError
from ifmarket.usage import FAST_PATH, Use, report_use

# Solves in concurrent threads hang, so they take turns.
ONE_AT_A_TIME = threading.RLock()

# The default regularisation, 1e-7, shifts prices and dispatch. Zero can cycle or fail, hence the retries. Very flat
# slopes cycle too, until the objective is scaled up by a power of two.
QP_ATTEMPTS = [
    {"qp_regularization_value": regularisation, "user_objective_scale": power}
    for regularisation, power in ((0.0, 0), (0.0, 10), (1e-12, 0), (1e-10, 0))
]
QP_ITERATIONS = 100_000

_threads: int | None = None


def prepare(options: Mapping[str, Any]) -> None:
    """Refuse options that HiGHS would ignore, and allow the number of threads to change within a process."""
    global _threads
    probe = silent()
    for name, value in options.items():
        if probe.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f'HiGHS has no option "{name}", or cannot set it to {value!r}.')
    if options.get("threads", _threads) != _threads:
        highspy.Highs.resetGlobalScheduler(True)
        _threads = options["threads"]


def silent(**options: Any) -> Any:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def add_rows(highs: Any, matrix: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> None:
    """Append the rows of a dense matrix."""
    count, width = matrix.shape
    starts, columns = np.arange(count, dtype=np.int32) * width, np.arange(matrix.size, dtype=np.int32) % width
    highs.addRows(count, floor, ceiling, matrix.size, starts, columns, matrix.ravel())  # HiGHS drops the zeros


def is_solved(highs: Any) -> bool:
    """Run, and say whether the answer is a proven optimum."""
    report_use(Use(FAST_PATH, "highs"))
    with ONE_AT_A_TIME:
        highs.run()
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
