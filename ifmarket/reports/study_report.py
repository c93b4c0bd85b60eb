"""The page of a what-if study."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ifmarket.inputs.money import per_hour, per_mwh
from ifmarket.reports.charts import BLUE, GREY, INK, Chart, series
from ifmarket.reports.page import Section, Table, render, span_label, warnings_section

if TYPE_CHECKING:  # results call their reports
    from ifmarket.api.whatif import WhatIf

MOST_OWNERS = 12


def study_report(study: WhatIf) -> str:
    scenario, views = study.scenario, study.views()
    tables = [
        Table(
            f"Mean price ({per_mwh(scenario)}), output, consumers' cost ({per_hour(scenario)}) and HHI", views["Market"]
        ),
        Table(f"Owners: mean output (MW) and spot profit ({per_hour(scenario)})", views["Owners"]),
    ]
    sections = [
        Section("The answer", study.headline()),
        Section("Before and after", charts=[_prices(study), _profits(study)], tables=tables),
        warnings_section(study.warnings),
    ]
    subtitle = f"For {span_label(study.market.index)}, under {study.summary['model']}."
    return render(f"What if, in {scenario.name}", subtitle, sections)


def _prices(study: WhatIf) -> Chart:
    market = study.market
    drawn = [
        series("dashes", "Before", INK, market.index, market["price_before"]),
        series("line", "After", BLUE, market.index, market["price"]),
    ]
    if "price_low" in market:
        drawn.insert(
            0, series("band", "Any conduct", BLUE, market.index, market["price_low"], top=market["price_high"])
        )
    return Chart("The price in each period.", "", f"Price ({per_mwh(study.scenario)})", drawn)


def _profits(study: WhatIf) -> Chart:
    owners = study.owners[study.owners[["output_before", "output"]].any(axis=1)][:MOST_OWNERS]
    drawn = [
        series("bars", name, colour, owners[column], owners.index)
        for name, colour, column in (("Before", GREY, "profit_before"), ("After", BLUE, "profit"))
    ]
    return Chart(
        "The largest owners' mean profit.", f"Profit ({per_hour(study.scenario)})", "", drawn, rows=len(owners)
    )
