"""The command that repeats a run."""

from __future__ import annotations

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ifmarket.games.choice import DEFAULTS
from ifmarket.inputs.settings import RULES

if TYPE_CHECKING:  # results call their reports
    from ifmarket.api.run import Run


def repeat_command(run: Run) -> str:
    """It can be pasted into a POSIX shell in any folder, and states every setting that the run had."""
    scenario, used = run.scenario, run.summary["settings"]
    settings = scenario.settings.given() if scenario.source else scenario._portable_settings()
    settings |= {name: used[name] for name in ["solver"] if name in used}
    settings.pop("estimate", None)
    words = ["ifmarket", "run", scenario.source or scenario.name]
    if run.supplier:
        words += ["--supplier", run.supplier]
    if folder := run.summary.get("costs_from"):
        words += ["--estimate", str(Path(folder).resolve())]
    else:
        stated = scenario.settings.estimate
        settings["estimate"] = {
            name: used[name] for name, default in DEFAULTS.items() if used[name] != default or name in stated
        }
    if used["equilibrium"] != "kkt":
        words += ["--equilibrium-method", used["equilibrium"]]
    if scenario.settings.extensions:
        words.append("--allow-extensions")
    for name, value in settings.items():
        entries = (
            {f"{name}.{key}": entry for key, entry in value.items()} if isinstance(RULES[name], dict) else {name: value}
        )
        for key, entry in entries.items():
            words += ["--set", f"{key}={_as_toml(entry)}"]
    command = shlex.join([*words, "--out", "repeated"])
    if scenario.source:
        return command
    return f"# This scenario was made in Python. Save it first, with scenario.save({scenario.name!r}).\n{command}"


def _as_toml(value: Any) -> str:
    """On one line, which is how --set takes it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_as_toml(key)} = {_as_toml(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_as_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
