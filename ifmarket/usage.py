"""Which engines and solvers really ran. Code that calls a solver says so here, and the job's summary reports it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

PYOMO, FAST_PATH = "pyomo", "closed-form"


class Use(NamedTuple):
    """A solver that was sent a Pyomo model, or that a fast path called with its own arrays."""

    engine: str
    solver: str


_uses: ContextVar[set[Use] | None] = ContextVar("uses", default=None)


def report_use(*uses: Use) -> None:
    if (so_far := _uses.get()) is not None:
        so_far.update(uses)


@contextmanager
def recording_uses() -> Iterator[set[Use]]:
    """The uses within the block. An outer block does not get them, unless they are reported again."""
    uses: set[Use] = set()
    token = _uses.set(uses)
    try:
        yield uses
    finally:
        _uses.reset(token)


def summary_of_uses(uses: set[Use]) -> dict[str, Any]:
    """`solver` is the one that got the Pyomo models, if any did. `engines` lists all that ran."""
    solvers = sorted({use.solver for use in uses if use.engine == PYOMO})
    return {
        "engine": PYOMO if solvers else FAST_PATH,
        "solver": ", ".join(solvers or sorted({use.solver for use in uses})) or None,
        "engines": [use._asdict() for use in sorted(uses)],
    }


def uses_in_words(summary: Mapping[str, Any]) -> str:
    by_engine = {
        engine: " and ".join(use["solver"] for use in summary.get("engines", ()) if use["engine"] == engine)
        for engine in (PYOMO, FAST_PATH)
    }
    fast = f"closed-form fast paths, with {by_engine[FAST_PATH] or 'no solver'}"
    if not by_engine[PYOMO]:
        return f"Engine: {fast}."
    return f"Engine: Pyomo models on {by_engine[PYOMO]}" + (f"; for the rest, {fast}." if by_engine[FAST_PATH] else ".")
