"""Finished trials on disk, from which an interrupted run resumes."""

import hashlib
import os
from functools import cache
from pathlib import Path

import numpy as np

from ifmarket import __version__, models
from ifmarket.errors import InputError
from ifmarket.paper.setup import PERIODS
from ifmarket.paper.trials import Measures, Trial


def path_of(folder: Path, trial: Trial) -> Path:
    """The name holds all that the measures depend on, so that no solver's trials stand in for another way's."""
    parts = [__version__, trial.size, trial.noise, trial.length, trial.seed, trial.iterations]
    if trial.design.periods != PERIODS:
        parts.append(f"of{trial.design.periods}")
    if trial.solver is not None:
        choice = repr((trial.solver.label, trial.solver.gap, sorted(trial.solver.options.items()), _text_of_models()))
        parts += ["pyomo", hashlib.sha256(choice.encode()).hexdigest()[:12]]
    return folder / f"{'-'.join(map(str, parts))}.npz"


@cache
def _text_of_models() -> str:
    """Trials that were solved before a model was edited must be solved again."""
    return "".join(path.read_text(encoding="utf-8") for path in sorted(Path(models.__file__).parent.rglob("*.py")))


def load(path: Path) -> Measures:
    with np.load(path) as saved:
        return dict(saved)


def keep(path: Path, measures: Measures) -> None:
    """A file appears only once it is whole."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".part").open("wb") as file:
            np.savez(file, **measures)  # type: ignore[arg-type]
        os.replace(path.with_suffix(".part"), path)
    except OSError as error:
        raise InputError(f"Cannot write to {path.parent}: {error.strerror}.") from None
