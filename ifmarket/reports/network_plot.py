"""The network, with its prices and congested lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from ifmarket.errors import InputError
from ifmarket.market.assembly import network_of
from ifmarket.market.grid import limits_by_period
from ifmarket.market.horizon import position_of
from ifmarket.models.data import Array
from ifmarket.reports.canvas import axes, in_money, legend, plain
from ifmarket.reports.charts import GREY, INK, ORANGE

if TYPE_CHECKING:  # results call their reports
    from ifmarket.api.clear import Clearing

MOST_NAMED = 30  # with more buses than this, only congestion and the extreme prices are named
FEW_BUSES = 10  # up to here there is room for large dots and text
TEXT_COLOURS = {"bus": INK, "congested line": "#a34f00", "line": "#616e7c"}  # the lines' own are too pale for text
# Where a label may go: in one of these directions, and this many points clear of what it names.
DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
NEAR, FAR = (1,), (9, 16, 24, 34, 46, 60)
SLIDES = (0, 0.1, -0.1, 0.2, -0.2, 0.3, -0.3)  # or on a line, this share of its length from the middle
# Covering a bus, or a point along a line, is as bad as standing this many points further off.
COST_OF_BUS, COST_OF_LINE, COST_OF_KEY_LINE = 15, 0.5, 8  # a key line is congested, or a pointer
COST_OF_SLIDE = 10  # of a whole line's length
POINTS_PER_LINE = 12

_Kind = Literal["bus", "congested line", "line"]


@dataclass(frozen=True)
class _Label:
    """The label of an uncongested line sits on that line. Any other stands beside what it names, or points to it."""

    text: str
    places: Array  # of the bus, or of both ends of the line
    kind: _Kind

    @property
    def place(self) -> Array:
        return self.places.mean(axis=0)


def plot_network(result: Clearing, period: Any = None, ax: Axes | None = None) -> Axes:
    """One period of any cleared market, by default that with the widest spread of prices. Returns the axes."""
    if result.prices is None or result.flows is None or network_of(result.scenario).is_zonal:
        raise InputError("There is no network to plot: the scenario has no lines.csv.")
    ax, network = axes(ax), network_of(result.scenario)
    t = (
        int(np.ptp(result.prices.to_numpy(), axis=1).argmax())
        if period is None
        else position_of(result.prices.index, period)
    )
    prices, flows = result.prices.iloc[t].to_numpy(), result.flows.iloc[t][[*network.lines, *network.links]].to_numpy()
    limits = limits_by_period(result.scenario, result.prices.index[[t]], network).lines
    branches: list[Any] = [*network.lines.values(), *network.links.values()]
    ends = np.array([[network.position[branch.start], network.position[branch.end]] for branch in branches])
    low, high = np.array(
        [(-limit, limit) for limit in (network.line_data[:, 1] if limits is None else limits[0])]
        + [(link.p_min, link.p_max) for link in network.links.values()]
    ).T
    is_full, places = (flows <= low + 1e-5) | (flows >= high - 1e-5), _layout(ends, len(prices))

    for where, colour, width, name in ((~is_full, GREY, 1.2, "Line"), (is_full, ORANGE, 3, "Congested line")):
        if where.any():
            ax.add_collection(LineCollection(list(places[ends[where]]), colors=colour, linewidths=width, label=name))
    is_small = len(prices) <= MOST_NAMED
    diameter = 12 if len(prices) <= FEW_BUSES else 7 if is_small else 4.7
    span = {"vmin": prices.min() - 0.005, "vmax": prices.max() + 0.005}
    dots = ax.scatter(
        places[:, 0], places[:, 1], c=prices, s=diameter**2, cmap="viridis", zorder=3, edgecolors="white", **span
    )
    ax.figure.colorbar(dots, ax=ax, label=in_money("Price", result.scenario), shrink=0.85)
    ax.margins(0.16 if len(prices) <= FEW_BUSES else 0.07)
    ax.set_axis_off()
    legend(ax)

    extremes, congested_buses, other_buses = _bus_labels(network.buses, places, prices, set(ends[is_full].flat))
    names = np.array([plain(name, 20) for name in (*network.lines, *network.links)])
    labels = extremes + _line_labels(names[is_full], ends[is_full], places, "congested line") + congested_buses
    if is_small:
        labels += other_buses + _line_labels(names[~is_full], ends[~is_full], places, "line")
    sheet = _Sheet(ax, places, ends, is_full, diameter)
    left_out = [label for label in labels if not sheet.write(label)]
    if left_out:
        note = f"No room for {len(left_out)} of {len(labels)} labels"
        # Beside the legend it takes no room from the axes, so the labels stay where they were put.
        ax.text(1, 1, note, transform=ax.transAxes, ha="right", va="bottom", fontsize="x-small", color=INK)
    return ax


def _bus_labels(
    buses: Sequence[str], places: Array, prices: Array, congested: set[int]
) -> tuple[list[_Label], list[_Label], list[_Label]]:
    """Those of the cheapest and dearest buses, of the ends of congested lines, and of the rest."""
    remarks = {}
    if np.ptp(prices) >= 0.005:
        remarks = {int(prices.argmin()): " (cheapest)", int(prices.argmax()): " (dearest)"}
    extremes, at_congestion, others = [], [], []
    for k, bus in enumerate(buses):
        text = f"{plain(bus, 20)}: {prices[k]:z.2f}"
        if k in remarks:
            extremes.append(_Label(text + remarks[k], places[[k]], "bus"))
        elif k in congested:
            at_congestion.append(_Label(text, places[[k]], "bus"))
        else:
            others.append(_Label(text, places[[k]], "bus"))
    return extremes, at_congestion, others


def _line_labels(names: Array, ends: Array, places: Array, kind: _Kind) -> list[_Label]:
    """Parallel lines are drawn on top of each other, so they share a label."""
    parallel: dict[tuple[int, ...], list[str]] = {}
    for name, pair in zip(names, ends, strict=True):
        parallel.setdefault(tuple(sorted(pair)), []).append(name)
    return [_Label(", ".join(shared), places[list(pair)], kind) for pair, shared in parallel.items()]


class _Sheet:
    """Writes labels one by one, each where it covers no other and hides least of the network. Lengths are in points."""

    def __init__(self, ax: Axes, places: Array, ends: Array, is_full: Array, diameter: float) -> None:
        figure = ax.figure.figure  # the whole figure, if the axes are in a subfigure
        figure.draw_without_rendering()  # settles the size of the axes
        self.ax, self.radius, self.per_pixel = ax, diameter / 2, 72 / figure.dpi
        self.font_size = 8.5 if len(places) <= FEW_BUSES else 7
        self.frame = ax.bbox.get_points() * self.per_pixel
        buses = self._in_points(places)
        along_lines = np.linspace(buses[ends[:, 0]], buses[ends[:, 1]], POINTS_PER_LINE, axis=1)
        self.marks = np.concatenate([buses, along_lines.reshape(-1, 2)])
        line_costs = np.where(is_full, COST_OF_KEY_LINE, COST_OF_LINE).repeat(POINTS_PER_LINE)
        self.costs = np.concatenate([np.full(len(buses), COST_OF_BUS), line_costs])
        self.taken: list[tuple[Array, Array]] = []  # the centre and half size of each label

    def _in_points(self, places: Array) -> Array:
        return self.ax.transData.transform(places) * self.per_pixel

    def write(self, label: _Label) -> bool:
        """False if there is no room."""
        colour = TEXT_COLOURS[label.kind]
        style: dict[str, Any] = {"fontsize": self.font_size, "color": colour, "ha": "center", "va": "center"}
        trial = self.ax.text(0, 0, label.text, **style)
        half = np.array(trial.get_window_extent().size) * self.per_pixel / 2 + 1
        trial.remove()
        spot = self._best_spot(label, half)
        if spot is None:
            return False
        offset, is_far = spot
        start = self._in_points(label.place)
        self.taken.append((start + offset, half))
        if is_far:  # later labels should keep off the pointer
            self.marks = np.concatenate([self.marks, np.linspace(start, start + offset, POINTS_PER_LINE)])
            self.costs = np.concatenate([self.costs, np.full(POINTS_PER_LINE, COST_OF_KEY_LINE)])
        pointer = {"arrowstyle": "-", "color": colour, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 1.5}
        self.ax.annotate(
            label.text,
            tuple(label.place),
            tuple(offset),
            textcoords="offset points",
            bbox={"boxstyle": "square,pad=0.08", "facecolor": "white", "edgecolor": "none", "alpha": 0.9},
            arrowprops=pointer if is_far else None,
            in_layout=False,
            zorder=4 + 1 / len(self.taken),  # so that a pointer passes behind the earlier labels
            **style,
        )
        return True

    def _best_spot(self, label: _Label, half: Array) -> tuple[Array, bool] | None:
        """The offset of the label's centre, and whether it is so far off that it needs a pointer."""
        gaps, offsets = self._spots(label, half)
        centres = self._in_points(label.place) + offsets

        is_free = ((centres - half >= self.frame[0]) & (centres + half <= self.frame[1])).all(axis=1)
        for centre, size in self.taken:
            is_free &= (np.abs(centres - centre) >= half + size).any(axis=1)
        if not is_free.any():
            return None
        covers = (np.abs(centres[:, None] - self.marks) < half + self.radius / 2).all(axis=2)
        best = np.where(is_free, gaps + covers @ self.costs, np.inf).argmin()
        return offsets[best], gaps[best] >= FAR[0]

    def _spots(self, label: _Label, half: Array) -> tuple[Array, Array]:
        """For each spot that a label may take, how far off it counts as standing, and the offset of its centre."""
        if label.kind == "line":  # beside its line, it could be read as a neighbour's
            start, end = self._in_points(label.places)
            return COST_OF_SLIDE * np.abs(SLIDES), np.outer(SLIDES, end - start)
        gaps = np.repeat(NEAR + FAR, len(DIRECTIONS))
        directions = np.tile(DIRECTIONS, (len(NEAR + FAR), 1))
        clearance = (gaps + (self.radius if label.kind == "bus" else 0)) / np.linalg.norm(directions, axis=1)
        return gaps, directions * (half + clearance[:, None])


def _layout(ends: Array, count: int) -> Array:
    """Places whose distances follow the number of lines between buses, by stress majorisation."""
    joined = np.zeros((count, count))
    joined[ends[:, 0], ends[:, 1]] = 1
    hops = shortest_path(joined, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(count) - 1 / count
    size, direction = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    places = direction[:, :-3:-1] * np.sqrt(np.abs(size[:-3:-1]))
    if count == 2:
        return places.round(6)
    places += np.random.default_rng(0).normal(0, 0.01, places.shape)
    weight = 1 / np.where(hops > 0, hops, np.inf) ** 2
    for _ in range(min(100, 20_000_000 // count**2)):
        apart = places[:, None] - places
        wanted = places + apart * (hops / np.maximum(np.linalg.norm(apart, axis=2), 1e-9))[:, :, None]
        places = (places + np.einsum("ij,ijk->ik", weight, wanted) / weight.sum(axis=1, keepdims=True)) / 2
    return places
