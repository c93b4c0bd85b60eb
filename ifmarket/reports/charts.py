"""Charts as plain data. `page.js` hands them to Plotly."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.inputs.periods import labels

INK, BLUE, ORANGE, GREY = "#1f2933", "#1a66a8", "#d9730d", "#b8c2cc"


@dataclass(frozen=True)
class Chart:
    """`span` is the part of the y axis that is shown at first. With `rows`, that axis lists so many names."""

    caption: str
    x_title: str
    y_title: str
    series: Sequence[dict[str, Any]]
    span: Sequence[float] | None = None
    rows: int = 0


def series(kind: str, name: str, colour: str, x: Any, y: Any, **more: Any) -> dict[str, Any]:
    """`kind` is line, dashes, points, dot, bars, band or ranges. A band runs up from y to `top`, and ranges from x."""
    arrays = {key: _plain(values) for key, values in {"x": x, "y": y, **more}.items()}
    return {"kind": kind, "name": name, "colour": colour, **arrays}


def _plain(values: Iterable[Any]) -> list[Any]:
    """Numbers keep five figures, which halves the page."""
    if isinstance(values, pd.DatetimeIndex):
        return labels(values.tz_localize(None)).tolist()
    array = np.asarray(values)
    if array.dtype.kind not in "fiu":
        return [str(value) for value in array.tolist()]
    if array.dtype.kind != "f":
        return list(array.tolist())
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in array.tolist()]


def span_of(*groups: Any, margin: float = 0.12) -> list[float] | None:
    """A range that holds all these values."""
    values = np.concatenate([np.ravel(np.asarray(group, float)) for group in groups])
    if not len(values := values[np.isfinite(values)]):
        return None
    padding = margin * max(np.ptp(values), 0.05 * np.abs(values).max(), 1e-3)
    return [float(values.min() - padding), float(values.max() + padding)]
