"""The network, with its prices and congested lines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from ifmarket.commands.building import position_of
from ifmarket.commands.clearing import Clearing
from ifmarket.errors import InputError
from ifmarket.market.assembly import network_of
from ifmarket.models.data import Array
from ifmarket.reports.canvas import axes, in_money, legend, plain
from ifmarket.reports.charts import GREY, INK, ORANGE

MOST_LABELS = 30


def plot_network(result: Clearing, period: Any = None, ax: Axes | None = None) -> Axes:
    """One period of any cleared market, by default that with the widest spread of prices. Returns the axes."""
    if result.prices is None or result.flows is None:
        raise InputError("There is no network to plot: the scenario has no lines.csv.")
    ax, network = axes(ax), network_of(result.scenario)
    t = (
        int(np.ptp(result.prices.to_numpy(), axis=1).argmax())
        if period is None
        else position_of(result.prices.index, period)
    )
    prices, flows = result.prices.iloc[t].to_numpy(), result.flows.iloc[t].to_numpy()
    branches: list[Any] = [*network.lines.values(), *network.links.values()]
    ends = np.array([[network.position[branch.start], network.position[branch.end]] for branch in branches])
    low, high = np.array(
        [(-line.limit, line.limit) for line in network.lines.values()]
        + [(link.p_min, link.p_max) for link in network.links.values()]
    ).T
    is_full, places = (flows <= low + 1e-5) | (flows >= high - 1e-5), _layout(ends, len(prices))

    for where, colour, width, name in ((~is_full, GREY, 1.2, "Line"), (is_full, ORANGE, 3, "Congested line")):
        if where.any():
            ax.add_collection(LineCollection(list(places[ends[where]]), colors=colour, linewidths=width, label=name))
    is_small = len(prices) <= MOST_LABELS
    span = {"vmin": prices.min() - 0.005, "vmax": prices.max() + 0.005}
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        c=prices,
        s=140 if is_small else 22,
        cmap="viridis",
        zorder=3,
        edgecolors="white",
        **span,
    )
    for bus, place, price in zip(network.buses, places, prices, strict=True) if is_small else ():
        ax.annotate(
            f"{plain(bus, 12)}: {price:z.2f}",
            place,
            (0, 9),
            textcoords="offset points",
            ha="center",
            fontsize="small",
            color=INK,
        )
    ax.figure.colorbar(dots, ax=ax, label=in_money("Price", result.scenario), shrink=0.85)
    ax.margins(0.16 if is_small else 0.04)
    ax.set_axis_off()
    return legend(ax)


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
