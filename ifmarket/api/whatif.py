"""`whatif`: a merger, a sale, an entrant, a retirement, or another fuel price or limit on a line."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ifmarket.api.estimate import Saved, estimate_for, source_of
from ifmarket.api.predict import forecast_of
from ifmarket.api.result import WithReport, job, summary_of_play
from ifmarket.caveats import collecting, warn
from ifmarket.context import Context
from ifmarket.errors import listing
from ifmarket.games.choice import game_to_play
from ifmarket.games.registry import game_named
from ifmarket.games.stage import Play
from ifmarket.games.status import caveat
from ifmarket.history.outcomes import has_history
from ifmarket.inputs.money import amount, per_hour, per_mwh
from ifmarket.inputs.scenario import Scenario, check_scenario
from ifmarket.market.changes import checked_changes
from ifmarket.market.horizon import Horizon
from ifmarket.market.losses import at_node
from ifmarket.parallel import Progress
from ifmarket.reports.study_report import study_report
from ifmarket.solvers.catalog import SolverChoice

MEASURES = {"price": "price", "output": "output (MW)", "consumer_cost": "consumers' cost", "hhi": "HHI"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WhatIf(WithReport):
    """The `market`, the `owners` and the `dispatch` after a change. Names that end in `_before` are without it."""

    command = "whatif"
    market: pd.DataFrame
    owners: pd.DataFrame
    dispatch: pd.DataFrame
    dispatch_before: pd.DataFrame

    def headline(self) -> list[str]:
        means, scenario = self.market.mean(numeric_only=True), self.scenario
        rise = means["consumer_cost"] - means["consumer_cost_before"]
        lines = [
            f"If {', and '.join(self.summary['changes'])}, the mean price goes from {amount(means['price_before'])} to "
            f"{amount(means['price'])} {per_mwh(scenario)}. Consumers pay {amount(abs(rise))} {per_hour(scenario)} "
            f"{'more' if rise >= 0 else 'less'}."
        ]
        if "price_low" in means:
            lines.append(
                f"The history cannot show how a new owner would act. The price is {amount(means['price_low'])} if it "
                f"takes the price as given, and {amount(means['price_high'])} if it uses all its market power."
            )
        before = self.market.filter(like="_before").rename(columns=lambda name: name.removesuffix("_before"))
        return [*lines, *caveat(before, "Before the change, the"), *caveat(self.market, "After the change, the")]

    def report(self) -> str:
        """One self-contained HTML page."""
        return study_report(self)

    def views(self) -> dict[str, pd.DataFrame]:
        means = self.market.mean(numeric_only=True)
        rows = {title: (means[f"{name}_before"], means[name]) for name, title in MEASURES.items()}
        table = pd.DataFrame.from_dict(rows, "index", columns=["before", "after"])
        return {
            "Market": table.assign(change=table["after"] - table["before"]).T.rename_axis("case"),
            "Owners": self.owners,
        }


@job
def whatif(
    scenario: Scenario,
    *,
    merge: Sequence[Sequence[str] | str] = (),
    sell: Mapping[str, str] | None = None,
    retire: Sequence[str] = (),
    add: Any = None,
    change: Mapping[str, float] | None = None,
    estimate: Saved | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> WhatIf:
    """Learn costs under the history's own owners, then apply the changes. `options` are `estimate`'s.

    `merge` lists groups of owners, as ["A,B"]. `sell` maps units to their buyers. `add` is a table like suppliers.csv,
    or its file. `change` sets a fuel price, another driver, or "<line>.limit". A saved `estimate`, or its
    folder, is used in place of a fresh one. With neither that nor a history, costs are those in suppliers.csv.
    """
    check_scenario(scenario)
    changes = checked_changes(scenario, merge, sell or {}, retire, add, change or {})
    context, found = Context(solver, executor, progress), None
    if estimate is not None or has_history(scenario):
        found = estimate_for(scenario, estimate, options, context)
    with collecting(found.warnings if found else scenario.warnings) as warnings:
        if found:
            game, fitted, horizon = game_named(found.game), found._fitted, forecast_of(found._fitted, context).horizon
        else:
            game, fitted, horizon = game_to_play(scenario, options.get("game")), None, Horizon.to_bid(at_node(scenario))
        first, second, ranges = game.study(fitted, changes, changes.applied(horizon))
        before, after = game.clear(first, context), game.clear(second, context)
        if (is_lacking := ~second.is_known & (after.outcome.dispatch > 0).any(axis=0)).any():
            lacking = second.scenario.suppliers.index[is_lacking]
            warn(f"No cost is known for {listing(lacking)}, so their profits are left out of their owners'.")

    # Merging owners are shown together before as well, so that the two can be compared.
    owners = _by_owner(after, second.scenario.owners).join(
        _by_owner(before, scenario.owners.map(changes.merged_name)).add_suffix("_before"), how="outer"
    )
    return WhatIf(
        scenario=horizon.scenario,
        warnings=warnings,
        summary=summary_of_play(after)
        | {"game": game.name, "changes": changes.words()}
        | (source_of(found) if found else {}),
        market=_measures(after).join(_measures(before).add_suffix("_before")).assign(**ranges),
        owners=owners[["output_before", "output", "profit_before", "profit"]].sort_values("output", ascending=False),
        dispatch=after.tables["dispatch"],
        dispatch_before=before.tables["dispatch"],
    )


def _measures(play: Play) -> pd.DataFrame:
    """Consumers pay the load-weighted price."""
    price, output = play.market["price"], play.tables["dispatch"].T.groupby(play.stage.scenario.owners).sum().T
    shares = output.div(output.sum(axis=1), axis=0)
    return pd.DataFrame(
        {
            "price": price,
            "output": output.sum(axis=1),
            "consumer_cost": price * play.market.get("served", play.market["demand"]),
            "hhi": 10_000 * (shares**2).sum(axis=1),
        }
    ).join(play.market[["regret_share", "regret_proven", "status"]])


def _by_owner(play: Play, owners: pd.Series) -> pd.DataFrame:
    """An owner's profit includes what its transmission rights pay."""
    means = pd.DataFrame({"output": play.tables["dispatch"].mean(), "profit": play.tables["profits"].mean()})
    totals = means.groupby(owners.rename("owner")).sum(min_count=1)
    if "rights_payments" in play.tables:
        shown_as = dict(zip(play.stage.scenario.owners, owners, strict=True))
        paid = play.tables["rights_payments"].mean().groupby(shown_as).sum()
        totals["profit"] += paid.reindex(totals.index, fill_value=0.0)
    return totals
