"""Why a period or a day cannot be served: the constraints that would have to give, and by how much."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import eye_array, hstack

from ifmarket.errors import SolveError, listing
from ifmarket.inputs.periods import label
from ifmarket.market.stack import Stack
from ifmarket.models.program import Key
from ifmarket.solvers.sparse import Problem, Session, Solution

# What gives last. A balance gives only when nothing else will do.
BALANCE_WEIGHT, EQUALITY_WEIGHT = 1e4, 1e2
FAULTS = {
    "line": "line {name} would be over its limit by {amount} MW",
    "angle": "line {name} would be over its limit on the angle",
    "flow_based": "flow-based constraint {name} would be over its ram by {amount} MW",
    "ramps.up": "{name} would pass its ramp_up by {amount} MW",
    "ramps.down": "{name} would pass its ramp_down by {amount} MW",
    "commitment.minimum_load": "{name} would run {amount} MW below its p_min",
    "commitment.capacity": "{name} would have to run while its min_down keeps it off",
    "commitment.minimum_up": "{name} would stop before its min_up is over",
    "commitment.minimum_down": "{name} would start before its min_down is over",
    "storage.level": "{name} would need {amount} MWh that it cannot hold",
    "storage.end_of_day": "{name} would end the day {amount} MWh lower than it began",
}


def explain(stack: Stack, labels: pd.Index, source: Callable[[int, str, str], str | None]) -> str:
    """Each fault, with its period if there are several. `source` gives the file and row of a period's limit."""
    faults = []
    for t, period in enumerate(stack.periods):
        program = period.program
        if len(crossed := np.flatnonzero(program.lower > program.upper)):
            names = listing(program.shape.columns[j][1] for j in crossed.tolist())
            faults.append((t, f"the lower limit of {names} is above its upper limit"))
    named = (
        f"in {label(labels[t])}, " * (t is not None and len(labels) > 1) + text
        for t, text in faults or _broken(stack, source)
    )
    return "; ".join(_shortened(list(named)))


def _shortened(faults: list[str], most: int = 8) -> list[str]:
    return faults[:most] + [f"and {len(faults) - most:,} more"] * (len(faults) > most)


def _keys(stack: Stack) -> list[tuple[Any, Key]]:
    ties = zip(stack.ties.row_periods, stack.ties.rows, strict=True)
    return [*ties, *((t, stack.periods[t].program.shape.rows[k]) for t, k in stack.rows)]


def _broken(stack: Stack, source: Callable[[int, str, str], str | None]) -> list[tuple[Any, str]]:
    def least_violation(problem: Problem) -> Solution | None:
        rows, count = problem.matrix.shape
        weight = np.where(problem.floor == problem.ceiling, EQUALITY_WEIGHT, 1.0)
        weight[[kind == "balance" for _, (kind, _) in _keys(stack)]] = BALANCE_WEIGHT
        elastic = Problem(
            cost=np.concatenate([np.zeros(count), weight, weight]),
            slope=np.zeros(count + 2 * rows),
            lower=np.pad(problem.lower, (0, 2 * rows)),
            upper=np.append(problem.upper, np.full(2 * rows, np.inf)),
            matrix=hstack([problem.matrix, eye_array(rows), -eye_array(rows)], format="csr"),
            floor=problem.floor,
            ceiling=problem.ceiling,
            integers=problem.integers,
        )
        return Session(gap=0.01).solve(elastic)

    if (found := stack.solved(least_violation)) is None:
        raise SolveError("HiGHS could not find out why the market is infeasible. Check the bounds of added variables.")
    short, over = np.split(found.x[len(stack.problem.cost) :], 2)
    is_network, faults = stack.periods[0].program.shape.terms.buses > 1, []
    for (t, (kind, name)), amount in zip(_keys(stack), short - over, strict=True):
        if abs(amount) <= 1e-6:
            continue
        text = FAULTS.get(kind, 'constraint "{name}" would be broken by {amount}')
        if kind == "balance":
            text = "the part of the network around bus {name}" if is_network else "the market"
            text += (
                " is short of supply by {amount} MW" if amount > 0 else " has minimum loads above demand by {amount} MW"
            )
        text = text.format(name=name, amount=f"{abs(amount):,.6g}")
        place = None if t is None else source(t, kind, name)
        faults.append((t, f"{text} ({place})" if place else text))
    return sorted(faults, key=lambda fault: -1 if fault[0] is None else fault[0])
