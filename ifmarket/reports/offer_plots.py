"""Plots of step offers. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from ifmarket.errors import InputError, check_choice
from ifmarket.games.lines.estimation.history import offered_lines
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import market_of
from ifmarket.market.horizon import Horizon, position_of
from ifmarket.market.losses import to_node
from ifmarket.reports.canvas import axes, in_money, legend, plain
from ifmarket.reports.charts import BLUE, GREY, INK, ORANGE
from ifmarket.reports.plots import peak_or

if TYPE_CHECKING:  # results call their reports
    from ifmarket.api.run import Run

MOST_CURVES = 6


def plot_offers(run: Run, period: Any = None, ax: Axes | None = None) -> Axes:
    """The offers of the six largest sellers in one period, by default that of the highest demand."""
    ax, t = axes(ax), peak_or(run, period)
    market, output = run._advice.play.stage.market, run.advised.dispatch.iloc[t]
    offers = to_node(run.scenario, run.offers[run.offers.index == market.periods[t]])
    price = run.expected["price"].iloc[t]
    for name in output[offers["supplier"].unique()].nlargest(MOST_CURVES).index:
        steps, i = offers[offers["supplier"] == name], market.units.index(name)
        edges, must_run = market.origins[t, i] + np.append(0, steps["mw"].cumsum()), int(market.lower[t, i] > 0)
        curve = ax.stairs(
            steps["price"][must_run:], edges[must_run:], baseline=None, lw=1.5, label=f" {plain(name, 14)}"
        )
        height = steps["price"].iloc[min(np.searchsorted(edges[1:], output[name]), len(steps) - 1)]
        if output[name] > edges[must_run]:
            ax.plot(output[name], height, "o", color=curve.get_edgecolor(), ms=4)
    ax.axhline(price, color=INK, ls=":", lw=1, label="Expected price")
    ax.set(xlabel="Output (MW); a dot marks the expected output", ylabel=in_money("Offer price", run.scenario))
    ax.set_xlim(left=min(ax.dataLim.x0, 0))
    return legend(ax, 4)


def plot_fitted_lines(scenario: Scenario, supplier: str, period: Any = None, ax: Axes | None = None) -> Axes:
    """A supplier's past steps in one period, by default the first, and the line fitted to them."""
    if scenario.offers is None:
        raise InputError("offers.csv is missing, so there are no steps to plot.")
    check_choice("supplier", supplier, scenario.offers["supplier"].unique())
    ax, market = axes(ax), market_of(Horizon.history(scenario))
    t, i, lines = position_of(market.periods, period), market.units.index(supplier), offered_lines(scenario, market)
    is_shown = (scenario.offers.index == market.periods[t]) & (scenario.offers["supplier"] == supplier)
    steps = to_node(scenario, scenario.offers[is_shown]).sort_values("price")
    edges = market.origins[t, i] + np.append(0, steps["mw"].cumsum())
    ax.stairs(steps["price"], edges, baseline=None, color=BLUE, lw=1.5, label=f" {plain(supplier, 14)}")
    ends = np.array([lines.lower[t, i], lines.upper[t, i]])
    if ends[1] > ends[0]:
        heights = lines.level[t, i] + np.nan_to_num(lines.beta[i]) * (ends - lines.middle[t, i])
        ax.plot(ends, heights, color=ORANGE, lw=2, label="Fitted line")
        ax.axvspan(*ends, color=GREY, alpha=0.25, lw=0, label="Steps used")
        # Must-run and cap bands lie far off the scale of the rest.
        used = steps["price"][(edges[1:] > ends[0] + 1e-9) & (edges[:-1] < ends[1] - 1e-9)]
        low, high = min(*heights, *used, 0), max(*heights, *used)
        ax.set_ylim(low - 0.1 * (high - low), high + 0.2 * (high - low))
    ax.set(xlabel="Output (MW)", ylabel=in_money("Offer price", scenario))
    return legend(ax)
