"""`whatif`: a merger, a sale, an entrant, a retirement, or another fuel price or limit on a line."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from ifmarket.commands.changes import checked_changes
from ifmarket.commands.estimating import estimate
from ifmarket.commands.result import WithReport
from ifmarket.commands.studies import Study, study
from ifmarket.history.outcomes import has_history
from ifmarket.inputs.scenario import Scenario
from ifmarket.parallel import Progress
from ifmarket.reports.study_report import study_report
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import SolverChoice


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WhatIf(Study, WithReport):
    """The `market`, the `owners` and the `dispatch` after a change. Names that end in `_before` are without it."""

    def report(self) -> str:
        """One self-contained HTML page."""
        return study_report(self)


def whatif(
    scenario: Scenario,
    *,
    merge: Sequence[Sequence[str] | str] = (),
    sell: Mapping[str, str] | None = None,
    retire: Sequence[str] = (),
    add: Any = None,
    change: Mapping[str, float] | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> WhatIf:
    """Learn costs under the history's own owners, then apply the changes. `options` are `estimate`'s.

    `merge` lists groups of owners, as ["A,B"]. `sell` maps units to their buyers. `add` is a table like suppliers.csv,
    or its file. `change` sets a fuel price, another driver, or "<line>.limit".
    """
    scenario = screened(scenario)
    changes, found = checked_changes(scenario, merge, sell or {}, retire, add, change or {}), None
    if has_history(scenario):
        found = estimate(scenario, solver=solver, executor=executor, progress=progress, **options)
    return WhatIf(**study(scenario, found, changes, options.get("game"), solver, executor, progress))
