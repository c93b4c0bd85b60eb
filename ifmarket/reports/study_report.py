"""The page of a what-if study."""

import numpy as np
from matplotlib.figure import Figure

from ifmarket.commands.result import per_hour, per_mwh
from ifmarket.commands.studies import Study
from ifmarket.reports.canvas import BLUE, GREY, INK, along, axes, data_uri, image_of, in_money, legend, plain
from ifmarket.reports.page import Picture, Section, render

MOST_OWNERS = 10


def study_report(study: Study) -> str:
    scenario, views = study.scenario, study.views()
    pictures = [
        Picture("The price in each period.", data_uri(image_of(lambda figure: _prices(study, figure)))),
        Picture("The largest owners' mean profit.", data_uri(image_of(lambda figure: _profits(study, figure)))),
    ]
    tables = [
        (f"Mean price ({per_mwh(scenario)}), output, consumers' cost ({per_hour(scenario)}) and HHI", views["Market"]),
        (f"Owners: mean output (MW) and spot profit ({per_hour(scenario)})", views["Owners"]),
    ]
    hhi = "HHI is the sum of the owners' squared shares of output, out of 10,000."
    sections = [
        Section("The answer", study.headline()),
        Section("Before and after", [hhi], pictures, tables),
        *([Section("Warnings and assumptions", points=study.warnings)] if study.warnings else []),
    ]
    subtitle = f"{len(study.market):,} periods, under the {study.summary['game']} game."
    return render(f"What if, in {scenario.name}", subtitle, sections)


def _prices(study: Study, figure: Figure) -> None:
    ax, market = axes(figure.subplots()), study.market
    x, marker = along(ax, market.index), "o" if len(market) <= 48 else None
    ax.plot(x, market["price_before"], color=INK, ls="--", lw=1.2, marker=marker, ms=3, label="Before")
    ax.plot(x, market["price"], color=BLUE, marker=marker, ms=3, label="After")
    if "price_low" in market:
        ax.fill_between(x, market["price_low"], market["price_high"], color=BLUE, alpha=0.2, lw=0, label="Any conduct")
    ax.set_ylabel(in_money("Price", study.scenario))
    legend(ax)


def _profits(study: Study, figure: Figure) -> None:
    ax, owners = axes(figure.subplots()), study.owners
    owners = owners[owners[["output_before", "output"]].any(axis=1)][:MOST_OWNERS]
    rows = np.arange(len(owners))
    ax.barh(rows - 0.2, owners["profit_before"], 0.4, color=GREY, label="Before")
    ax.barh(rows + 0.2, owners["profit"], 0.4, color=BLUE, label="After")
    ax.set_yticks(rows, [plain(name) for name in owners.index])
    ax.invert_yaxis()
    ax.set_xlabel(f"Profit ({plain(per_hour(study.scenario))})")
    legend(ax)
