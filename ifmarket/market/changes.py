"""The changes of a what-if study, applied to a scenario's tables."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifmarket.caveats import muted, warn
from ifmarket.errors import InputError, check_choice, listing
from ifmarket.inputs.grid import named
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.schema import STORAGE
from ifmarket.inputs.settings import NOT_NEGATIVE, NUMBER, faults
from ifmarket.market.assembly import market_of, require_served
from ifmarket.market.costs import costs_from
from ifmarket.market.horizon import Horizon
from ifmarket.market.losses import as_given, at_node
from ifmarket.market.state import Market
from ifmarket.models.data import Array


class Changed(NamedTuple):
    """The same periods `before` a change; `repriced`, with its fuel prices and limits on lines; and `after` it all."""

    before: Horizon
    repriced: Horizon
    after: Horizon


@dataclass(frozen=True)
class Changes:
    """`values` are by a column of the periods, such as a fuel price, or by a line whose limit is set."""

    merge: Sequence[Sequence[str]] = ()
    sell: Mapping[str, str] = field(default_factory=dict)
    retire: Sequence[str] = ()
    entrants: pd.DataFrame | None = None
    values: Mapping[str, float] = field(default_factory=dict)

    def words(self) -> list[str]:
        entrants = () if self.entrants is None else self.entrants.index
        return [
            *(f"{' and '.join(group)} merge" for group in self.merge),
            *(f"{unit} is sold to {owner}" for unit, owner in self.sell.items()),
            *(f"{unit} retires" for unit in self.retire),
            *(f"{unit} enters" for unit in entrants),
            *(f"{name} is {value:g}" for name, value in self.values.items()),
        ]

    def merged_name(self, owner: str) -> str:
        return next((" + ".join(group) for group in self.merge if owner in group), owner)

    def applied(self, horizon: Horizon) -> Changed:
        scenario = copy(as_given(horizon.scenario))
        columns = {name: float(value) for name, value in self.values.items() if not name.endswith(".limit")}
        if limits := {k.removesuffix(".limit"): float(v) for k, v in self.values.items() if k not in columns}:
            assert scenario.lines is not None
            given = scenario.lines.reindex(columns=["limit"])["limit"]
            scenario.lines = scenario.lines.assign(limit=pd.Series(limits).combine_first(given))
            if scenario.line_limits is not None:  # the new limit holds in every period
                scenario.line_limits = scenario.line_limits.drop(columns=list(limits), errors="ignore")
        repriced = replace(horizon.with_columns(**columns), scenario=at_node(scenario))
        return Changed(horizon, repriced, replace(repriced, scenario=at_node(self._on_fleet(scenario))))

    def market_after(self, market: Market, after: Horizon) -> tuple[Market, Array]:
        """The changed market, in which the old units keep the limits and slopes that they had. And entrants' costs."""
        suppliers, count = after.scenario.suppliers, len(market.units)
        if len(market.network.buses) > 1:
            for bus in suppliers["bus"][count:]:
                check_choice("bus", bus, market.network.buses)
        with muted():
            fresh, is_in = market_of(after), ~suppliers.index.isin(self.retire)
        lower, upper = (
            np.where(is_in, np.hstack([old, new[:, count:]]), 0)
            for old, new in ((market.lower, fresh.lower), (market.upper, fresh.upper))
        )
        changed = replace(
            fresh,
            beta=np.append(market.beta, fresh.beta[count:]),
            lower=lower,
            upper=upper,
            loads=market.loads,
            alpha_min=market.alpha_min,
            alpha_max=market.alpha_max,
        )
        require_served(after, changed)
        return changed, costs_from(after, suppliers[count:], np.arange(len(suppliers)) >= count)[:, count:]

    def _on_fleet(self, scenario: Scenario) -> Scenario:
        """The scenario with its new owners and units. Contracts and rights stay with the owner that signed them."""
        changed, suppliers = copy(scenario), scenario.suppliers.assign(owner=scenario.owners)
        if self.entrants is not None:
            suppliers = pd.concat([suppliers, self.entrants])
        suppliers.loc[list(self.sell), "owner"] = list(self.sell.values())
        changed.suppliers = suppliers.assign(owner=suppliers["owner"].map(self.merged_name))
        if scenario.contracts is not None:
            changed.contracts = scenario.contracts.T.groupby(self.merged_name).sum(min_count=1).T
        if scenario.rights is not None:
            holders = named(scenario.rights, "owner").map(self.merged_name)
            if "owner" in scenario.rights:
                changed.rights = scenario.rights.assign(owner=holders)
            else:
                changed.rights = scenario.rights.set_axis(pd.Index(holders, name="owner"))
            if gone := sorted(set(holders) - set(changed.owners)):
                warn(f"After the change no unit is left to {listing(gone)}, so what their rights pay is left out.")
        return changed


def checked_changes(
    scenario: Scenario,
    merge: Sequence[Sequence[str] | str],
    sell: Mapping[str, str],
    retire: Sequence[str] | str,
    add: Any,
    values: Mapping[str, float],
) -> Changes:
    groups = [[name.strip() for name in (g.split(",") if isinstance(g, str) else g)] for g in _many(merge)]
    entrants, retire = _entrants(scenario, _many(add)), _many(retire)
    owners = [*scenario.owners.unique(), *sell.values(), *(() if entrants is None else entrants["owner"])]
    for group in groups:
        if len(set(group)) < 2:
            raise InputError(f'merge: "{",".join(group)}" names only one owner. Give two or more, as in A,B.')
        for name in group:
            check_choice("owner", name, dict.fromkeys(owners))
    named = pd.Index([name for group in groups for name in group])
    if named.has_duplicates:
        raise InputError(f"merge: {named[named.duplicated()][0]} is named twice. Name all parties in one merger.")
    for unit in (*sell, *retire):
        check_choice("supplier", unit, scenario.suppliers.index)

    table = Horizon.to_bid(scenario).table
    lines = [] if scenario.lines is None else list(scenario.lines.index)
    values = {f"{name}.limit" if name in lines else name: value for name, value in values.items()}
    rules = dict.fromkeys([*table.filter(like="fuel_price"), *scenario.drivers], NUMBER)
    if problems := faults(values, rules | {f"{line}.limit": NOT_NEGATIVE for line in lines}, "change"):
        raise InputError(*problems, f"A change may set {listing([*rules, *(f'{line}.limit' for line in lines)])}.")
    changes = Changes(groups, dict(sell), retire, entrants, values)
    if not changes.words():
        raise InputError("whatif needs a change: merge, sell, retire, add or change.")
    return changes


def _many(given: Any) -> list[Any]:
    if given is None:
        return []
    return [given] if isinstance(given, str | Path | pd.DataFrame) else list(given)


def _entrants(scenario: Scenario, sources: list[Any]) -> pd.DataFrame | None:
    """Each source is a table like suppliers.csv, or its file."""
    tables = []
    for source in sources:
        if not isinstance(source, pd.DataFrame) and not (source := Path(source)).is_file():
            raise InputError(f"There is no file of new suppliers {source}.")
        entering = Scenario(source)
        if entering.warnings:
            raise InputError(*entering.warnings)
        if len(stores := entering.kinds.index[entering.kinds == STORAGE]):
            raise InputError(
                f"add: {listing(stores)} is storage, which cannot be added here. Put it in storage.csv, and compare "
                "the equilibrium with and without it."
            )
        tables.append(entering.suppliers.assign(owner=entering.owners))
    if not tables:
        return None
    entrants, is_network = pd.concat(tables), scenario.has_network
    names = scenario.suppliers.index.append(entrants.index)
    if names.has_duplicates:
        raise InputError(f'add: there is a supplier "{names[names.duplicated()][0]}" already.')
    for column in ["theta1", "p_max", "bus"] if is_network else ["theta1", "p_max"]:
        if (lacking := entrants.reindex(columns=[column])[column].isna()).any():
            raise InputError(f"add: column {column} is missing or empty for {listing(entrants.index[lacking])}.")
    return entrants
