"""Plots of costs and prices. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ifmarket.errors import InputError
from ifmarket.games.status import failed_periods
from ifmarket.market.horizon import position_of
from ifmarket.reports.canvas import SIZE, along, axes, in_money, legend, plain
from ifmarket.reports.charts import BLUE, GREY, INK, ORANGE
from ifmarket.reports.supply import supply_curve

if TYPE_CHECKING:  # results call their reports
    from ifmarket.api.estimate import Estimate
    from ifmarket.api.monitor import Monitor
    from ifmarket.api.run import Run


def _costs_shown(estimate: Estimate) -> pd.DataFrame:
    """Suppliers that have a cost or a bound, cheapest first."""
    costs = estimate.costs
    middle = costs["marginal_cost"].fillna(costs["marginal_cost_high"]).fillna(costs["marginal_cost_low"])
    return costs.loc[middle.dropna().sort_values().index]


def costs_size(estimate: Estimate) -> tuple[float, float]:
    return SIZE[0], max(2.6, 1.2 + 0.19 * len(_costs_shown(estimate)))


def plot_costs(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Each supplier's marginal cost with its 95% interval, its range under other assumptions, or else its bounds."""
    ax, costs = axes(ax, costs_size(estimate)), _costs_shown(estimate)
    rows, is_bounded = np.arange(len(costs)), costs["status"] == "bounded"
    low, high, rise = costs["marginal_cost_low"], costs["marginal_cost_high"], costs["marginal_cost"] - costs["cost"]
    ends = costs["sensitivity_low"] + rise, costs["sensitivity_high"] + rise
    ax.hlines(rows, *ends, GREY, lw=6, label="Under other assumptions")
    ax.hlines(rows, low.mask(is_bounded), high.mask(is_bounded), BLUE, lw=2, label="95% interval")
    ax.plot(costs["marginal_cost"], rows, "o", color=BLUE, ms=4, label="Estimate")
    for end, marker, name in ((low, ">", "At least"), (high, "<", "At most")):
        if (bounds := end.where(is_bounded)).notna().any():
            ax.plot(bounds, rows, marker, color=ORANGE, ms=5, label=name)
    ax.set_yticks(rows, [plain(name, 18) for name in costs.index], fontsize="small")
    ax.set(
        xlabel=in_money("Marginal cost at the mean fuel price", estimate.scenario),
        ylabel="Supplier",
        ylim=(max(len(costs), 1) - 0.4, -0.6),
    )
    return legend(ax, 2)


def peak_or(run: Run, period: Any) -> int:
    market = run.advised.market
    return int(market["demand"].to_numpy().argmax()) if period is None else position_of(market.index, period)


def plot_merit_order(run: Run, period: Any = None, ax: Axes | None = None) -> Axes:
    """Supply at cost and as advised in one period, by default that of the highest demand. The network is ignored."""
    ax, t, play = axes(ax), peak_or(run, period), run._advice.play
    served, price = run.advised.dispatch.iloc[t].sum(), run.advised.market["price"].iloc[t]
    everyone = np.ones(len(play.stage.market.units), bool)
    for name, pieces, colour in (("At cost", play.stage.at_cost, BLUE), ("As bid", play.offers, ORANGE)):
        ax.plot(*supply_curve(pieces, t, everyone, abs(served)), color=colour, label=name)
    ax.axvline(served, color=GREY, ls="--", label="Demand served")
    ax.plot(served, price, "o", color=INK, label="Price")
    ax.set(xlabel="Total output (MW)", ylabel=in_money("Price", run.scenario))
    return legend(ax, 4)


def plot_forecast(run: Run, ax: Axes | None = None) -> Axes:
    """The expected price of each period that was bid for."""
    ax, market = axes(ax), run.expected
    interval = run.advised.market[["price_low", "price_high"]].add(
        market["price"] - run.advised.market["price"], axis=0
    )
    x = along(ax, market.index)
    ax.plot(x, market["price"], "o-" if len(market) <= 48 else "-", color=BLUE, ms=3, label="Expected price")
    ax.fill_between(x, market["price_p10"], market["price_p90"], color=GREY, alpha=0.35, lw=0, label="P10 to P90")
    ax.fill_between(
        x, interval["price_low"], interval["price_high"], color=BLUE, alpha=0.2, lw=0, label="95%, from costs alone"
    )
    if (is_approximate := failed_periods(run.equilibrium.market).to_numpy()).any():
        ax.plot(x[is_approximate], market["price"][is_approximate], "x", color=ORANGE, label="Approximate")
    ax.set_ylabel(in_money("Price", run.scenario))
    return legend(ax)


def plot_fit(run: Run, ax: Axes | None = None) -> Axes:
    """Recent prices, beside the model's replay of them and its prediction a day ahead."""
    ax = axes(ax)
    x = along(ax, run.fit.index)
    ax.plot(x, run.fit["price"], color=INK, lw=1.2, label="Actual")
    ax.plot(x, run.fit["modelled"], color=ORANGE, lw=1.2, ls="--", label="Modelled")
    ax.plot(x, run.fit["price_day_ahead"], color=BLUE, lw=1, label="A day ahead")
    ax.set_ylabel(in_money("Price", run.scenario))
    return legend(ax)


def plot_monitor(monitor: Monitor, ax: Axes | None = None) -> Axes:
    """How far the price stood above the competitive price, from the worst period to the best."""
    ax, table = axes(ax), monitor.monitor
    share = 100 * (np.arange(len(table)) + 0.5) / len(table)

    def ranked(suffix: str) -> np.ndarray:
        return np.sort(table["price"] - table[f"competitive_price{suffix}"])[::-1]

    ax.fill_between(
        share,
        ranked("_sensitivity_high"),
        ranked("_sensitivity_low"),
        color=GREY,
        alpha=0.5,
        lw=0,
        label="Under other assumptions",
    )
    ax.fill_between(share, ranked("_high"), ranked("_low"), color=BLUE, alpha=0.25, lw=0, label="95% interval")
    ax.plot(share, ranked(""), color=BLUE, label="Estimate")
    ax.set(
        xlabel="Share of periods (%)", ylabel=in_money("Price less competitive price", monitor.scenario), xlim=(0, 100)
    )
    return legend(ax)


def plot_search(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """The validation discrepancy of each iteration of the random search."""
    if estimate.search is None:
        raise InputError('There is no search to plot. Estimate with method="random-search".')
    ax, discrepancy = axes(ax), estimate.search["discrepancy"]
    ax.plot(discrepancy.index, discrepancy, ".", color=GREY, ms=3, label="Each iteration", rasterized=True)
    ax.step(
        discrepancy.index,
        discrepancy.cummin(),
        ".-" if len(discrepancy) < 20 else "-",
        where="post",
        color=BLUE,
        label="Best so far",
    )
    ax.set(xlabel="Iteration", ylabel=in_money("Discrepancy", estimate.scenario))
    return legend(ax)
