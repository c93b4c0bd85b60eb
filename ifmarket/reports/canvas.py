"""What all plots share: axes, colours, a time axis, and turning a figure into an image for a page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ifmarket.inputs.periods import labels
from ifmarket.inputs.scenario import Scenario

SIZE = (5.6, 3.6)


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def plain(text: object, most: int = 28) -> str:
    """A user's text as a label: short, and not read as mathematics."""
    words = str(text)
    return (words if len(words) <= most else words[: most - 1] + "\u2026").replace("$", r"\$")


def in_money(name: str, scenario: Scenario) -> str:
    return f"{name} ({plain(scenario.settings.currency)}/MWh)" if scenario.settings.currency else f"{name} (per MWh)"


def legend(ax: Axes, columns: int = 3) -> Axes:
    """Above the axes, where it hides no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )
    return ax


def along(ax: Axes, periods: pd.Index) -> Any:
    """Set the x axis to these periods, and return their positions."""
    ax.set_xlabel("Period")
    if isinstance(periods, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, show_offset=False))
        ax.set_xlabel(f"Period, from {periods[0]:%Y-%m-%d}")
        return periods.tz_localize(None)
    names = labels(periods)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(lambda x, _: plain(names[int(x)], 12) if 0 <= x < len(names) else "")
    return np.arange(len(periods))


def image_of(draw: Callable[[Figure], object], size: tuple[float, float] = SIZE, kind: str = "svg") -> bytes:
    """Draw on a figure that belongs to no window. In SVG, text stays text, so a browser's own fonts show any name."""
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ifmarket"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        draw(figure)
        figure.savefig(buffer, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def data_uri(image: bytes, kind: str = "svg+xml") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
