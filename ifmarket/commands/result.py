"""What every result can do: say what it found, show itself in Jupyter, and save itself."""

from dataclasses import dataclass, field, fields
from html import escape
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from ifmarket.caveats import Aside, Urgent
from ifmarket.commands.words import in_words
from ifmarket.errors import check_choice
from ifmarket.inputs import writing
from ifmarket.inputs.periods import labels
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.workbook import workbook_bytes
from ifmarket.solvers.catalog import Solver

SHOWN_ROWS = 30


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """Base of all results. Each DataFrame is saved under its attribute's name, and `summary` as summary.json."""

    command: ClassVar[str]
    scenario: Scenario
    warnings: list[str]
    summary: dict[str, Any] = field(default_factory=dict)

    def tables(self) -> dict[str, pd.DataFrame]:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, pd.DataFrame)}

    def headline(self) -> list[str]:
        """The findings in a sentence or two."""
        return []

    def views(self) -> dict[str, pd.DataFrame]:
        """The tables worth a glance, by title."""
        return {}

    def files(self, format: str = "csv") -> dict[str, bytes]:
        check_choice("format", format, writing.FORMATS)
        if format == "csv":
            return {f"{name}.csv": writing.csv_bytes(table) for name, table in self.tables().items()}
        lines = [*(("finding", line) for line in self.headline()), *(("warning", line) for line in self.warnings)]
        about = pd.DataFrame(lines, columns=["kind", "text"]).set_index("kind")
        return {"results.xlsx": workbook_bytes({"summary": about, **self.tables()})}

    def save(self, folder: str | Path, format: str = "csv") -> list[str]:
        """Write the tables, as "csv" files or one "xlsx" workbook, and summary.json: whole or not at all.

        Returns the names of the stale results that were removed.
        """
        given = self.scenario.unscreened or self.scenario
        record = {"command": self.command, "scenario": given.name, **self.summary, "warnings": self.warnings}
        record["inputs"] = writing.fingerprint(given.tables, given.settings.given())
        return writing.write_folder(Path(folder), self.files(format), record, given.folder)

    def __repr__(self) -> str:
        tables = [as_text(in_words(table)).to_string(max_rows=SHOWN_ROWS) for table in self.views().values()]
        return "\n".join([*self.headline(), *tables, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        parts = [f"<p>{escape(line)}</p>" for line in self.headline()]
        for title, table in self.views().items():
            html = as_text(in_words(table)).to_html(max_rows=SHOWN_ROWS)
            parts.append(f"<h4>{escape(title)}</h4>{html}")
        return "".join([*parts, *(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings)])


class WithReport(Result):
    """A result that is saved with a page."""

    def report(self) -> str:
        raise NotImplementedError

    def files(self, format: str = "csv") -> dict[str, bytes]:
        return super().files(format) | {"report.html": self.report().encode()}


def record(scenario: Scenario, solver: Solver | None, engine: str = "closed-form", **options: Any) -> dict[str, Any]:
    """The entries of summary.json that say how to repeat a run. `engine` is what did the work if no solver is named."""
    settings = {**scenario.settings.given(), **options}
    if solver is not None:
        limits = {name: getattr(solver, name) for name in ("time_limit", "gap", "threads", "options")}
        settings["solver"] = {"name": solver.label, **{name: value for name, value in limits.items() if value}}
    return {
        "settings": settings,
        "seed": options.get("seed"),
        "solver": solver.label if solver else "highs" if engine != "closed-form" else None,
        "engine": "pyomo" if solver or engine == "pyomo" else "closed-form",
    }


def distinct(notes: list[str]) -> list[str]:
    """Each once, with those that matter most first."""
    return sorted(dict.fromkeys(notes), key=lambda note: isinstance(note, Aside) - isinstance(note, Urgent))


def amount(value: float) -> str:
    """A price, a profit or a quantity, to the precision that a reader wants."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:z.2f}"


def per_mwh(scenario: Scenario) -> str:
    return f"{scenario.settings.currency}/MWh" if scenario.settings.currency else "per MWh"


def per_hour(scenario: Scenario) -> str:
    return f"{scenario.settings.currency}/h" if scenario.settings.currency else "per hour"


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A table for people: each column of numbers at one sensible precision, and empty where nothing is known."""
    columns = {}
    for name, cells in table.items():
        if cells.dtype.kind == "f":
            size = cells.abs().max()
            digits = 0 if size >= 2000 else 1 if size >= 1000 else 2 if size >= 1 or not size > 1e-4 else 4
            columns[name] = (cells.round(digits) + 0.0).map(f"{{:,.{digits}f}}".format, na_action="ignore")
        else:
            columns[name] = cells.map("{:,}".format if cells.dtype.kind in "iu" else str, na_action="ignore")
    return pd.DataFrame(columns, dtype=object).fillna("").set_axis(labels(table.index).rename(table.index.name))
