"""Writing and reading `estimate.json`."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import Aside, Urgent
from ifmarket.games.fitted import CostTables
from ifmarket.games.saved import FIT_FORMAT, SavedFit
from ifmarket.inputs.periods import labels

WEIGHTS: dict[str, type[str]] = {"urgent": Urgent, "aside": Aside, "plain": str}


def fit_bytes(saved: SavedFit) -> bytes:
    values = vars(saved) | {
        "tables": vars(saved.tables),
        "warnings": [[_weight_of(warning), warning] for warning in saved.warnings],
    }
    plain = _plain(values)
    return json.dumps({"format_version": FIT_FORMAT, "digest": _digest(plain), **plain}, ensure_ascii=False).encode()


def _digest(values: Mapping[str, Any]) -> str:
    """The file carries its own, so that damage shows wherever it is copied to."""
    return sha256(json.dumps(values, sort_keys=True, allow_nan=False).encode()).hexdigest()


def read_fit(values: dict[str, Any]) -> SavedFit:
    """From the file's parsed JSON."""
    content = {name: value for name, value in values.items() if name not in ("format_version", "digest")}
    if _digest(content) != values["digest"]:
        raise ValueError("its content is not what was saved")
    values = _restored(content)
    values["tables"] = CostTables(**values["tables"])
    values["warnings"] = [WEIGHTS[weight](text) for weight, text in values["warnings"]]
    return SavedFit(**{item.name: values[item.name] for item in fields(SavedFit)})


def _weight_of(warning: str) -> str:
    return next(name for name, kind in WEIGHTS.items() if isinstance(warning, kind))


def _plain(value: Any) -> Any:
    """JSON has neither tables nor infinity, so those become objects with one telling key. NaN becomes null."""
    if isinstance(value, pd.DataFrame):
        is_dated = isinstance(value.index, pd.DatetimeIndex)
        table = {
            "index": labels(value.index) if is_dated else value.index,
            "index_name": value.index.name,
            "is_dated": is_dated,
            "timezone": str(getattr(value.index, "tz", None) or ""),
            "columns": dict(value.items()),
            "numbers": list(value.select_dtypes("float")),
        }
        return {"$table": _plain(table)}
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else {"$number": str(value)}
    return value


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return [_restored(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "$number" in value:
        return float(value["$number"])
    if "$table" in value:
        return _table(**_restored(value["$table"]))
    return {name: _restored(entry) for name, entry in value.items()}


def _table(
    index: list[Any], index_name: str, is_dated: bool, timezone: str, columns: dict[str, Any], numbers: list[str]
) -> pd.DataFrame:
    rows = pd.Index(index)
    if is_dated:
        times = pd.to_datetime(rows, utc=bool(timezone)).as_unit("us")
        rows = times.tz_convert(timezone) if timezone else times
    return pd.DataFrame(columns, rows.rename(index_name)).astype(dict.fromkeys(numbers, float))
