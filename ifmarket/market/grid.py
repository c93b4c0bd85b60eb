"""The network's data that change by period, as arrays: limits on lines, flow-based constraints and rights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import Urgent, warn
from ifmarket.errors import counted
from ifmarket.inputs.grid import has_periods, named
from ifmarket.inputs.periods import label
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.tables import RowNumbers
from ifmarket.models.data import Array, Network

UNUSED_RAM = 1.0  # where a period lacks a constraint its PTDFs are zero, so any margin above zero leaves it slack


@dataclass(frozen=True)
class Limits:
    """`lines` is periods by lines, `ptdf` periods by constraints by buses, and `ram` periods by constraints.

    Each is None where the scenario has no such table. `rows` are those of the user's files, by table.
    """

    lines: Array | None = None
    ptdf: Array | None = None
    ram: Array | None = None
    rows: Mapping[str, RowNumbers] = field(default_factory=dict)

    def take(self, periods: Any) -> "Limits":
        lines, ptdf, ram = (None if values is None else values[periods] for values in (self.lines, self.ptdf, self.ram))
        return replace(self, lines=lines, ptdf=ptdf, ram=ram)

    def values(self) -> dict[str, Array]:
        """By the name of their Param in the clearing model."""
        values = {} if self.lines is None else {"line_limit": self.lines}
        if self.ptdf is not None and self.ram is not None:
            values |= {"flow_based.ptdf": self.ptdf.reshape(len(self.ptdf), -1), "flow_based.ram": self.ram}
        return values

    def source(self, network: Network, t: int, period: Any, kind: str, name: str) -> str | None:
        """The file and row that set this limit in period t, if it is a table's."""
        if kind == "flow_based":
            return self._place("flow_based", (period, name)) or self._place("flow_based", name)
        if kind != "line":
            return None
        if self.lines is not None and self.lines[t, list(network.lines).index(name)] != network.lines[name].limit:
            return self._place("line_limits", period)
        return self._place("lines", name)

    def _place(self, table: str, key: Any) -> str | None:
        return self.rows[table].place(key) if table in self.rows else None


@dataclass(frozen=True)
class Rights:
    """Financial transmission rights. `mw` is periods by owners by `buses`: positive at a sink, negative at a source.

    So an owner is paid its `mw` times the prices at those buses.
    """

    buses: Array
    mw: Array

    def take(self, periods: Any) -> "Rights":
        return replace(self, mw=self.mw[periods])

    def payments(self, bus_prices: Array) -> Array:
        """Periods by owners."""
        return np.einsum("tob,tb->to", self.mw, bus_prices[:, self.buses])


def limits_by_period(scenario: Scenario, periods: pd.Index, network: Network) -> Limits:
    rows = {
        key: scenario.row_numbers[key] for key in scenario.row_numbers.keys() & {"lines", "line_limits", "flow_based"}
    }
    limits = Limits(rows=rows)
    if network.has_varying_limits:
        assert scenario.line_limits is not None
        if lacking := _lacking(scenario.line_limits, periods):
            warn(f"line_limits.csv lacks {lacking}. The limits in lines.csv were used there.")
        given = scenario.line_limits.reindex(index=periods, columns=list(network.lines)).to_numpy(float)
        limits = replace(limits, lines=np.where(np.isnan(given), network.line_data[:, 1], given))
    if (table := scenario.flow_based) is not None:
        if lacking := _lacking(table, periods):
            warn(Urgent(f"flow_based.csv lacks {lacking}. No flow-based constraint limits trade there."))
        table, t, count = _rows_in(table, periods)
        constraint = pd.Index(network.flow_based).get_indexer(pd.Index(named(table, "constraint")))
        ptdf = np.zeros((count, len(network.flow_based), len(network.buses)))
        ram = np.full(ptdf.shape[:2], UNUSED_RAM)
        ptdf[t, constraint] = table.reindex(columns=list(network.buses)).fillna(0.0).to_numpy(float)
        ram[t, constraint] = table["ram"].to_numpy(float)
        limits = replace(limits, ptdf=_in_each(periods, ptdf), ram=_in_each(periods, ram))
    return limits


def rights_of(scenario: Scenario, periods: pd.Index, network: Network, owners: Sequence[str]) -> Rights | None:
    if scenario.rights is None:
        return None
    if lacking := _lacking(scenario.rights, periods):
        warn(f"rights.csv lacks {lacking}. No right was taken to be held there.")
    ends = {*scenario.rights["source"], *scenario.rights["sink"]}
    buses = pd.Index([bus for bus in network.buses if bus in ends])
    table, t, count = _rows_in(scenario.rights, periods)
    # Only a what-if study leaves an owner without units, and it warns of that owner's rights.
    owner = pd.Index(owners).get_indexer(pd.Index(named(table, "owner")))
    mw, held = np.zeros((count, len(owners), len(buses))), table["mw"].to_numpy(float) * (owner >= 0)
    np.add.at(mw, (t, owner, buses.get_indexer(pd.Index(table["sink"]))), held)
    np.add.at(mw, (t, owner, buses.get_indexer(pd.Index(table["source"]))), -held)
    return Rights(np.array([network.position[bus] for bus in buses], int), _in_each(periods, mw))


def _rows_in(table: pd.DataFrame, periods: pd.Index) -> tuple[pd.DataFrame, Array, int]:
    """The rows for these periods, the number of each row's period, and how many periods that tells apart."""
    if not has_periods(table):
        return table, np.zeros(len(table), int), 1
    table = table[table.index.isin(periods)]
    return table, periods.get_indexer(table.index), len(periods)


def _in_each(periods: pd.Index, values: Array) -> Array:
    return np.broadcast_to(values, (len(periods), *values.shape[1:]))


def _lacking(table: pd.DataFrame, periods: pd.Index) -> str | None:
    """The periods without a row, in words."""
    if not has_periods(table) or (is_given := periods.isin(table.index)).all():
        return None
    return f"{counted((~is_given).sum(), 'period')}, from {label(periods[~is_given][0])}"
