"""The arguments and options that commands share."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ifmarket.errors import InputError

Game = Annotated[
    str | None, Option(help="auto (the default), lines (the paper's game) or steps.", rich_help_panel="Estimation")
]
Played = Annotated[str | None, Option(help="lines (the paper's game) or steps. By default that of --costs, or lines.")]


@dataclass(frozen=True)
class Source:
    """Which scenario to load, and how."""

    scenario: Annotated[str, Argument(help="A folder, an Excel workbook, or the name of a bundled scenario.")]
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a setting of scenario.toml. Repeatable.")
    ] = None
    allow_extensions: Annotated[
        bool, Option("--allow-extensions", help="Run the Python code that scenario.toml names.")
    ] = False


@dataclass(frozen=True)
class Solving:
    solver: Annotated[
        str | None, Option(help="Send the work through the Pyomo model to this solver.", rich_help_panel="Solver")
    ] = None
    time_limit: Annotated[float | None, Option(help="Seconds allowed for each solve.", rich_help_panel="Solver")] = None
    gap: Annotated[
        float | None, Option(help="Relative gap allowed in mixed-integer solves.", rich_help_panel="Solver")
    ] = None
    threads: Annotated[int | None, Option(help="Threads for the solver.", rich_help_panel="Solver")] = None
    log: Annotated[bool, Option("--log", help="Show the solver's log.", rich_help_panel="Solver")] = False
    solver_option: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="One of the solver's own options. Repeatable.", rich_help_panel="Solver"),
    ] = None

    def settings(self) -> dict[str, Any]:
        """The `[solver]` entries that these options override."""
        limits = {"time_limit": self.time_limit, "gap": self.gap, "threads": self.threads, "log": self.log or None}
        given = {name: value for name, value in limits.items() if value is not None}
        return given | ({"options": pairs(self.solver_option, "--solver-option")} if self.solver_option else {})


@dataclass(frozen=True)
class Workers:
    jobs: Annotated[int, Option(help="Local processes to work with.", rich_help_panel="Parallel work")] = 1
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster.", rich_help_panel="Parallel work")
    ] = None


@dataclass(frozen=True)
class Estimating:
    game: Game = None
    method: Annotated[
        str | None,
        Option(
            help="For lines: auto, inverse-lp, random-search, least-squares, minimax or robust.",
            rich_help_panel="Estimation",
        ),
    ] = None
    seed: Annotated[int | None, Option(help="Seed of the search or resampling (0).", rich_help_panel="Estimation")] = (
        None
    )
    max_iter: Annotated[
        int | None, Option(help="Most iterations of the search (1000).", rich_help_panel="Estimation")
    ] = None
    tolerance: Annotated[
        float | None, Option(help="Discrepancy at which it stops (0.001).", rich_help_panel="Estimation")
    ] = None
    train_share: Annotated[
        float | None, Option(help="Share of periods that it trains on (0.5).", rich_help_panel="Estimation")
    ] = None
    slopes: Annotated[
        str | None,
        Option(help="estimate (the default) or assume slopes that are not given.", rich_help_panel="Estimation"),
    ] = None
    bound: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW,HIGH",
            help="Bound a coefficient: theta2=0,inf or G1.theta2=7,9.",
            rich_help_panel="Estimation",
        ),
    ] = None

    def arguments(self) -> dict[str, Any]:
        bounds = pairs([entry.replace("=", "=[", 1) + "]" * ("=" in entry) for entry in self.bound or ()], "--bound")
        return {name: value for name, value in vars(self).items() if name != "bound"} | {"bounds": bounds or None}


Out = Annotated[Path | None, Option(help="The folder to write the results to. Without it, they are only printed.")]
Destination = Annotated[Path, Option(help="The folder to write.")]
GROUPS = (Source, Solving, Workers, Estimating)


def pairs(entries: list[str] | None, flag: str) -> dict[str, Any]:
    """KEY=VALUE entries. A value is read as in TOML, or else as plain text."""
    values = {}
    for entry in entries or ():
        key, has_value, text = entry.partition("=")
        if not has_value:
            raise InputError(f'{flag} needs KEY=VALUE, not "{entry}".')
        try:
            values[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key.strip()] = text.strip()
    return values


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each group that the command takes, and hand the command the groups."""
    parameters = inspect.signature(command).parameters.values()
    groups = {p.name: inspect.signature(p.annotation).parameters for p in parameters if p.annotation in GROUPS}
    kinds = {p.name: p.annotation for p in parameters}

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        grouped = {
            name: kinds[name](**{field: values.pop(field) for field in fields}) for name, fields in groups.items()
        }
        command(**grouped, **values)

    spread = [
        q.replace(kind=q.KEYWORD_ONLY)
        for p in parameters
        for q in (groups[p.name].values() if p.name in groups else [p])
    ]
    flat.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    flat.__annotations__ = {p.name: p.annotation for p in spread}
    return flat
