"""Figures 1 to 10. As in the paper, all but Figure 7 show one draw: the first seed."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ifmarket.paper.design import Design
from ifmarket.paper.setup import INSTANCES, NOISES, paper_market
from ifmarket.paper.tables import Results
from ifmarket.paper.trials import Measures
from ifmarket.reports.canvas import SIZE, axes, image_of, legend
from ifmarket.reports.charts import BLUE, GREY, INK, ORANGE

DISCREPANCY = "discrepancy (per MWh)"


def _first(results: Results, size: int = 5, noise: float = 0.01) -> Measures:
    return results.of(size, noise)[0]


def _validation(ax: Axes, measures: Measures) -> Axes:
    best = measures["validation"].argmin()
    ax.plot(measures["validation"], measures["mape"], "o", color=BLUE, ms=3, alpha=0.4, mew=0, label="Each split")
    ax.plot(measures["validation"][best], measures["mape"][best], "*", color=ORANGE, ms=11, label="Best")
    ax.set(xlabel=f"Validation {DISCREPANCY}", ylabel="Error in theta, MAPE (%)")
    return legend(ax)


def _clean(figure: Figure, results: Results) -> None:
    ax = _validation(axes(figure.subplots()), _first(results, 10, 0.0))
    ax.set(xlim=(-0.005, max(0.1, ax.get_xlim()[1])), ylim=(-0.05, max(1, ax.get_ylim()[1])))


def _noisy(figure: Figure, results: Results) -> None:
    _validation(axes(figure.subplots()), _first(results, 10))


def _coefficients(figure: Figure, results: Results) -> None:
    for row, size in zip(figure.subplots(2, 2), (5, 10), strict=True):
        measures, truth, x = _first(results, size), paper_market(size).suppliers, np.arange(1, size + 1)
        for k, (ax, unit) in enumerate(zip(map(axes, row), ("per MWh", "fuel units per MWh"), strict=True)):
            ax.errorbar(
                x,
                measures["theta_mean"][:, k],
                measures["theta_std"][:, k],
                fmt="s",
                color=GREY,
                ms=4,
                label="Mean \u00b1 \u03c3",
                zorder=1,
            )
            ax.plot(x, truth[f"theta{k + 1}"], color=INK, lw=1, label="True")
            ax.plot(x, measures["theta"][:, k], "o", color=ORANGE, ms=4, label="Best")
            ax.set(xlabel=f"Supplier, of {size}", ylabel=f"theta{k + 1} ({unit})", xticks=x)
            legend(ax)


def _test_periods(figure: Figure, results: Results) -> None:
    ax, values = axes(figure.subplots()), _first(results)["test"]
    ax.plot(np.arange(1, len(values) + 1), values, "o", color=BLUE, ms=3, label="Each period")
    ax.axhline(values.mean(), color=ORANGE, label="Mean")
    ax.set(xlabel="Test period", ylabel=f"Test {DISCREPANCY}", ylim=(0, 1.1 * values.max()))
    legend(ax)


def _instance_bids(figure: Figure, results: Results) -> None:
    sizes = results.design.sizes
    for k, (ax, (name, case)) in enumerate(zip(map(axes, figure.subplots(3)), INSTANCES.iterrows(), strict=True)):
        for place, size in enumerate(sizes):
            x, measures = place + np.linspace(-0.035, 0.035, size) * size, _first(results, size)
            ax.plot(x, measures["true_bids"][k], "o", mfc="none", color=INK, label="True costs" * (place == 0))
            ax.plot(x, measures["bids"][k], "x", color=ORANGE, label="Estimates" * (place == 0))
        ax.set_xticks(range(len(sizes)), list(map(str, sizes)))
        ax.set_title(f"({name}) demand {case['demand']:g}, fuel {case['fuel_price']:g}", loc="right", fontsize="medium")
        ax.set(xlabel="Number of suppliers", ylabel="Bid (per MWh)")
        legend(ax)


def _noise_levels(figure: Figure, results: Results) -> None:
    for ax, noise in zip(map(axes, figure.subplots(3, 2).ravel()), NOISES, strict=True):
        _validation(ax, _first(results, 5, noise)).set_title(f"Noise {noise:.0%}", loc="right", fontsize="medium")


def _history_lengths(figure: Figure, results: Results) -> None:
    lengths = results.design.lengths
    ax, seeds = axes(figure.subplots()), [results.by_case[5, 0.01, length] for length in lengths]
    means = np.array([[m["test"].mean() for m in case] for case in seeds])
    ax.fill_between(lengths, means.min(axis=1), means.max(axis=1), color=BLUE, alpha=0.15, lw=0, label="Range of seeds")
    ax.plot(lengths, np.median(means, axis=1), color=BLUE, label="Median")
    ax.errorbar(
        lengths,
        means[:, 0],
        [case[0]["test"].std() for case in seeds],
        fmt="o",
        color=ORANGE,
        label="First seed \u00b1 \u03c3",
    )
    ax.set(xscale="log", xlabel="Past observations", ylabel=f"Test {DISCREPANCY}", ylim=(0, None))
    ax.set_xticks(lengths, list(map(str, lengths)))
    legend(ax)


def _iterations(figure: Figure, results: Results) -> None:
    ax, values = axes(figure.subplots()), _first(results)["validation"]
    ax.plot(np.arange(1, len(values[:100]) + 1), values[:100], "o", color=BLUE, ms=3, label="Each iteration")
    ax.axhline(values.min(), color=ORANGE, label=f"Best of {len(values):,}")
    ax.set(xlabel="Iteration", ylabel=f"Validation {DISCREPANCY}")
    legend(ax)


def _top_share(figure: Figure, results: Results) -> None:
    ax, measures, shares = axes(figure.subplots()), _first(results), np.array([1, 2, 5, 10, 20, 50, 100])
    order = np.argsort(measures["validation"])
    tops = [order[: max(1, len(order) * share // 100)] for share in shares]
    worst = [top[measures["each_mean"][top].argmax()] for top in tops]
    ax.errorbar(
        shares,
        measures["each_mean"][worst],
        measures["each_std"][worst],
        fmt="o-",
        color=BLUE,
        label="Worst among them \u00b1 \u03c3",
    )
    ax.set(
        xscale="log",
        xlabel="Best iterations by validation discrepancy (%)",
        ylabel=f"Test {DISCREPANCY}",
        ylim=(0, None),
    )
    ax.set_xticks(shares, list(map(str, shares)))
    legend(ax)


def _profits(figure: Figure, results: Results) -> None:
    ax, measures = axes(figure.subplots()), _first(results)
    ax.plot(
        measures["validation"], measures["each_profit"], "o", color=BLUE, ms=3, alpha=0.4, mew=0, label="Each iteration"
    )
    hours = results.design.periods - results.design.periods // 2
    ax.set(xlabel=f"Validation {DISCREPANCY}", ylabel=f"Validation profit (money over {hours} hours)")
    legend(ax)


FIGURES = {
    1: (_clean, SIZE, "Validation without noise, 10 suppliers"),
    2: (_noisy, SIZE, "Validation with 1% noise, 10 suppliers"),
    3: (_coefficients, (7.2, 5.6), "True coefficients and their estimates"),
    4: (_test_periods, SIZE, "Discrepancy in each test period, 5 suppliers"),
    5: (_instance_bids, (7.2, 7.2), "Equilibrium bids on the three instances, a mark for each supplier"),
    6: (_noise_levels, (7.2, 7.2), "Validation by noise level, 5 suppliers"),
    7: (_history_lengths, SIZE, "Test discrepancy by history length, 5 suppliers"),
    8: (_iterations, SIZE, "The first 100 iterations, 5 suppliers"),
    9: (_top_share, SIZE, "The worst test result among the best iterations, 5 suppliers"),
    10: (_profits, SIZE, "Total profit against discrepancy, 5 suppliers"),
}
# The numbers of suppliers that each figure shows. Figure 5 takes whichever were run.
SIZES_SHOWN = {1: [10], 2: [10], 3: [5, 10], 4: [5], 5: [], 6: [5], 7: [5], 8: [5], 9: [5], 10: [5]}


def numbers(design: Design) -> list[int]:
    """The figures that the design has the cases for."""
    return [number for number in FIGURES if all(size in design.sizes for size in SIZES_SHOWN[number])]


def draw(number: int, results: Results) -> bytes:
    """A figure as PNG."""
    plot, size, _ = FIGURES[number]
    return image_of(lambda figure: plot(figure, results), size, "png")
