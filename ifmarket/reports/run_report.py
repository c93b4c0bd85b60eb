"""The report of a run: the answer first, then what it rests on."""

import shlex
from collections.abc import Callable
from typing import Any

import pandas as pd

from ifmarket.commands.planning import Plan
from ifmarket.commands.result import per_hour, per_mwh
from ifmarket.inputs.periods import label
from ifmarket.inputs.settings import RULES
from ifmarket.inputs.writing import toml_bytes, versions
from ifmarket.reports import plots
from ifmarket.reports.canvas import SIZE, data_uri, image_of
from ifmarket.reports.network_plot import plot_network
from ifmarket.reports.offer_plots import plot_offers
from ifmarket.reports.page import Picture, Section, render

SHOWN_PERIODS = 96
BID_MEANINGS = {
    "lines": "A bid is the price at zero output, and rises by the unit's slope for each MW.",
    "steps": "A bid is the price of the unit's first step above its minimum load, with its owner's markup.",
}


def run_report(run: Plan) -> str:
    periods, (level, reasons) = run.scenario.market.index, run.trust
    subtitle = (
        f"{len(run.scenario.suppliers)} suppliers. History: {len(periods):,} periods, "
        f"{label(periods[0])} to {label(periods[-1])}."
    )
    sections = [
        Section("The answer", [*run.answer(), f"How far to trust it: {level}."], points=reasons, tone=level),
        _costs(run),
        _market(run),
        _offers(run),
        _market_power(run),
        Section("Warnings and assumptions", points=[*run.warnings, *_assumptions(run)]),
        _settings(run),
    ]
    return render(
        f"Bids for {run.supplier} in {run.scenario.name}" if run.supplier else f"Costs and bids in {run.scenario.name}",
        subtitle,
        sections,
    )


def _picture(caption: str, plot: Callable[..., object], result: Any, size: tuple[float, float] = SIZE) -> Picture:
    return Picture(caption, data_uri(image_of(lambda figure: plot(result, ax=figure.subplots()), size)))


def _costs(run: Plan) -> Section:
    estimate, peak = run.estimate, label(run.equilibrium.market["demand"].idxmax())
    pictures = [
        _picture(
            "Marginal costs. Grey spans other slopes, owners and contracts, down to competitive bidding.",
            plots.plot_costs,
            estimate,
            plots.costs_size(estimate),
        ),
        _picture(f"The merit order in period {peak}.", plots.plot_merit_order, run),
    ]
    if estimate.search is not None:
        pictures.append(_picture("The random search.", plots.plot_search, estimate))
    money = per_mwh(run.scenario)
    tables = [
        (f"Costs ({money})", estimate.views()["Costs"]),
        (f"Owners' price impact ({money} for each MW) and mean markup ({money})", estimate.conduct),
        (f"Cost at the lowest output, under other assumptions ({money})", estimate.sensitivity.dropna(how="all")),
    ]
    return Section("Costs", estimate.headline(), pictures, tables)


def _market(run: Plan) -> Section:
    result = run.equilibrium
    pictures = [
        _picture("Recent prices, their replay, and what the model would have said a day ahead.", plots.plot_fit, run),
        _picture("The price to expect.", plots.plot_forecast, run),
    ]
    if result.prices is not None:
        pictures.append(_picture("Prices and congestion, in the period with the widest spread.", plot_network, result))
    table = result.market[
        [
            "demand",
            "price",
            "price_p10",
            "price_p90",
            "regret",
            "status",
            *["at_cap"] * bool(result.market["at_cap"].any()),
        ]
    ]
    caption = f"Prices ({per_mwh(run.scenario)})" + f", first {SHOWN_PERIODS} periods" * (len(table) > SHOWN_PERIODS)
    return Section("Prices", result.headline()[:1], pictures, [(caption, table[:SHOWN_PERIODS])])


def _offers(run: Plan) -> Section:
    result, peak, units = run.equilibrium, run.equilibrium.market["demand"].idxmax(), run.offers["supplier"].unique()
    means = {
        "cost_ahead": run._curves.market.by_unit(run._curves.costs),
        "bid": result.bids,
        "bid_low": run.bids_low,
        "bid_high": run.bids_high,
        "output": result.dispatch,
        "profit": result.profits,
    }
    table = pd.DataFrame({name: values[units].mean() for name, values in means.items()}).rename_axis("supplier")
    tables = [
        (f"Mean cost and bid ({per_mwh(run.scenario)}), output (MW) and spot profit ({per_hour(run.scenario)})", table)
    ]
    if run.outlook is not None:
        tables.append((f"Profit ({per_hour(run.scenario)}), output (MW) and price in each case", run.outlook))
    text = f"{BID_MEANINGS[run.estimate.game]} offers.csv has every period's steps."
    if run._strategy:
        text += " The plot and the cases are for those steps. The table of bids is for the equilibrium."
    picture = _picture(
        f"Offers in period {label(peak)}, for up to six units. Minimum loads are left out.", plot_offers, run
    )
    return Section("Offers", [text], [picture], tables)


def _market_power(run: Plan) -> Section:
    picture = _picture("The price above what bidding at cost would have given.", plots.plot_monitor, run.monitor)
    caption = f"Owners: markup ({per_mwh(run.scenario)}), output withheld (MW) and periods that fail the screens"
    return Section("Market power", run.monitor.headline(), [picture], [(caption, run.monitor.views()["Owners"])])


def _assumptions(run: Plan) -> list[str]:
    if run.estimate.game == "steps":
        return [
            "Rivals are taken to offer as their recent output reveals, and each owner to expect its estimated impact.",
            "Start-up costs show only in the offers of minimum loads. Ramp limits and reserves are not modelled.",
        ]
    settings = run.summary["settings"]
    return [
        (
            "Owners are taken to bid a straight line for each unit, to know each other's "
            "costs, and to play each period on its own."
        ),
        f"Bids are held between {settings['alpha_min']:g} and {settings['alpha_max']:g} {per_mwh(run.scenario)}.",
        "Start-up costs, ramp limits and reserves are not modelled.",
    ]


def _settings(run: Plan) -> Section:
    settings = {name: value for name, value in run.summary["settings"].items() if value not in (None, {})}
    words = ["ifmarket", "run", run.scenario.name, "--equilibrium-method", settings.pop("equilibrium")]
    words += ["--supplier", settings.pop("supplier")] if run.supplier else []
    words += ["--allow-extensions"] * bool(run.scenario.settings.extensions)
    settings["estimate"] = {name: settings.pop(name) for name in RULES["estimate"] if name in settings}
    used = ", ".join(f"{name} {version}" for name, version in versions().items())
    text = f"Engine: {run.summary['engine']}. Solver: {run.summary['solver'] or 'none needed'}. Versions: {used}."
    code = f"# scenario.toml, for the command:\n# {shlex.join(words)}\n\n{toml_bytes(settings).decode()}"
    return Section("Settings to repeat this run", [text], code=code)
