"""The report of a run: the decision on the first screen, then the evidence, then the details."""

import shlex

import pandas as pd

from ifmarket.caveats import Urgent
from ifmarket.commands.decision import Spread
from ifmarket.commands.planning import Plan
from ifmarket.commands.result import amount, per_hour, per_mwh
from ifmarket.errors import counted
from ifmarket.inputs.settings import RULES
from ifmarket.inputs.writing import toml_bytes, versions
from ifmarket.reports.charts import BLUE, GREY, INK, ORANGE, Chart, series
from ifmarket.reports.costs import assumptions_section, costs_section
from ifmarket.reports.monitor_report import excess_price, owners_table
from ifmarket.reports.page import Figure, Picture, Section, Table, render, span_label, warnings_section
from ifmarket.reports.periods import merit_order_by_period, offers_by_period, shown_periods

BID_MEANINGS = {
    "lines": "A bid is the price at zero output, and rises by the unit's cost slope for each MW.",
    "steps": "A bid is the price of the unit's first step above its minimum stable load, with its owner's markup.",
}


def run_report(run: Plan) -> str:
    scenario, (level, reasons) = run.scenario, run.trust
    own = (
        []
        if run.supplier is None
        else list(scenario.owners.index[scenario.owners == scenario.owners[scenario.units_of(run.supplier)[0]]])
    )
    ahead = "For" if scenario.forecast is not None else "With no forecast, for the history's last periods:"
    subtitle = f"{ahead} {span_label(run.equilibrium.market.index)}. Learned from {span_label(scenario.market.index)}."
    urgent = [warning for warning in run.warnings if isinstance(warning, Urgent)]
    sections = [
        Section(f"Trust: {level}", [" ".join(reasons)], points=urgent[:1], tone=level),
        _decision(run),
        _prices(run),
        costs_section(run.estimate, own),
        warnings_section([*run.warnings, *_assumptions(run)]),
        _merit_order(run),
        _cases(run, own),
        assumptions_section(run.estimate, own),
        Section(
            "Market power",
            run.monitor.headline(),
            charts=[excess_price(run.monitor)],
            tables=[owners_table(run.monitor, scenario.owners[own].tolist())],
            is_folded=True,
        ),
        _settings(run),
    ]
    title = f"Offers for {run.supplier} in {scenario.name}" if run.supplier else f"Costs and offers in {scenario.name}"
    return render(title, subtitle, sections)


def _decision(run: Plan) -> Section:
    decision, money, hourly = run.decision, per_mwh(run.scenario), per_hour(run.scenario)
    whose = "Expected profit" if run.supplier else "Profit of all units that have a cost"
    figures = [
        Figure(
            "Expected mean price",
            f"{amount(decision.price.mean)} {money}",
            _spread(decision.price) + decision.hindsight,
        ),
        Figure(whose, f"{amount(decision.profit.mean)} {hourly}", f"{_spread(decision.profit)} {decision.risk}"),
    ]
    if decision.gain is not None:
        past, at_cost = decision.track_record, amount(decision.profit.mean - decision.gain)
        figures.append(
            Figure("Gain over offering at cost", _gain(decision.gain, hourly), f"At cost, the profit is {at_cost}.")
        )
        figures.append(Figure("That gain in the backtest", _gain(past.gain, hourly), past.method))
    text = [decision.action, *decision.caveats]
    if (shown := shown_periods(run)) < len(decision.periods):
        text.append(f"This page has the first {counted(shown, 'period')}. The saved offers have them all.")
    title = "What to offer" if run.trust.level != "low" else "What the model would offer"
    return Section(title, [" ".join(text)], figures=figures, picker=offers_by_period(run))


def _spread(spread: Spread) -> str:
    ends = f"{amount(spread.low)} to {amount(spread.high)}"
    return f"{spread.kind[0].upper()}{spread.kind[1:]}: {ends}." if spread.kind else ""


def _gain(value: float | None, hourly: str) -> str:
    if value is None:
        return "Not tested"
    return f"{'+' if value > 0 else '-'}{amount(abs(value))} {hourly}" if round(value, 2) else "None"


def _prices(run: Plan) -> Section:
    fit, ahead, y_title = run.fit, run.decision.periods, f"Price ({per_mwh(run.scenario)})"
    past = [
        series("line", "Real", INK, fit.index, fit["price"]),
        series("line", "Predicted a day ahead", BLUE, fit.index, fit["price_day_ahead"]),
        series("dashes", "Replayed afterwards", GREY, fit.index, fit["modelled"]),
    ]
    expected = [
        series("band", "P10 to P90", ORANGE, ahead.index, ahead["price_p10"], top=ahead["price_p90"]),
        series("line", "Expected", ORANGE, ahead.index, ahead["price"]),
    ]
    if "price_at_cost" in ahead:
        expected.append(series("dashes", "If you offer your cost", BLUE, ahead.index, ahead["price_at_cost"]))
    if run.scenario.forecast is None:
        expected.append(series("line", "Real", INK, ahead.index, fit["price"].reindex(ahead.index)))
    charts = [
        Chart("Recent prices, and what the model made of them.", "", y_title, past),
        Chart("The periods that the offers are for.", "", y_title, expected),
    ]
    return Section("How well it predicts the price", charts=charts)


def _merit_order(run: Plan) -> Section:
    result, pictures = run.equilibrium, []
    if result.prices is not None:
        from ifmarket.reports.canvas import data_uri, image_of  # matplotlib is slow to import
        from ifmarket.reports.network_plot import plot_network

        image = image_of(lambda figure: plot_network(result, ax=figure.subplots()))
        pictures.append(Picture("Prices and congestion, in the period with the widest spread.", data_uri(image)))
    table = result.market.filter(["demand", "price", "price_p10", "price_p90", "shed", "regret", "status", "at_cap"])
    table = table.drop(columns=[name for name in ("shed", "at_cap") if name in table and not table[name].any()])
    text = result.headline()[:1]
    if run._strategy:
        text.append(f"Here {run.supplier} acts as the history shows, so these prices are not those of its new offers.")
    return Section(
        "The merit order, and the market's equilibrium",
        text,
        pictures,
        [Table(f"Demand (MW) and price ({per_mwh(run.scenario)})", table[: shown_periods(run)])],
        picker=merit_order_by_period(run),
        is_folded=True,
    )


def _cases(run: Plan, own: list[str]) -> Section:
    result, units, money, hourly = (
        run.equilibrium,
        run.offers["supplier"].unique(),
        per_mwh(run.scenario),
        per_hour(run.scenario),
    )
    means = {
        "cost_ahead": run._curves.market.by_unit(run._curves.costs),
        "bid": result.bids,
        "bid_low": run.bids_low,
        "bid_high": run.bids_high,
        "output": result.dispatch,
        "profit": result.profits,
    }
    table = pd.DataFrame({name: values[units].mean() for name, values in means.items()}).rename_axis("unit")
    tables = [Table(f"At the equilibrium: mean cost and bid ({money}), output (MW) and profit ({hourly})", table, own)]
    if run.outlook is not None:
        tables.insert(0, Table(f"Profit ({hourly}), output (MW) and price ({money}) in each case", run.outlook))
    title = "Bids by unit" if run.outlook is None else "Other cases, and bids by unit"
    return Section(title, [BID_MEANINGS[run.estimate.game]], tables=tables, is_folded=True)


def _assumptions(run: Plan) -> list[str]:
    if run.estimate.game == "steps":
        return ["Rivals are taken to offer as their recent output reveals, and each owner to expect its price impact."]
    settings = run.summary["settings"]
    return [
        "Owners are taken to bid a straight line for each unit, know each other's costs, and play each period alone.",
        f"Bids are held between {settings['alpha_min']:g} and {settings['alpha_max']:g} {per_mwh(run.scenario)}.",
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
    charts = []
    if (search := run.estimate.search) is not None:
        best = series("line", "Best so far", BLUE, search.index, search["discrepancy"].cummin())
        charts.append(Chart("The random search's error on the periods that it held out.", "Iteration", "Error", [best]))
    return Section("Settings to repeat this run", [text], code=code, charts=charts, is_folded=True)
