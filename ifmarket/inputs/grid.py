"""Checks of the network's published tables: limits by period, flow-based constraints and transmission rights."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import counted, did_you_mean, listing
from ifmarket.inputs.consistency import ENDS, HISTORY, match_names
from ifmarket.inputs.numbers import MOST_REPORTED, report
from ifmarket.inputs.periods import label
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.sources import normal
from ifmarket.inputs.tables import Table, Tables
from ifmarket.inputs.units import owners_of

FLOW_BASED_COLUMNS = ("constraint", "ram")


def has_periods(table: pd.DataFrame) -> bool:
    """Whether each row is for one period. If not, every row holds in all of them."""
    return table.index.name == "period"


def named(table: pd.DataFrame, column: str) -> pd.Series:
    """A column of names, which is the index in a table that has no periods."""
    return table[column] if column in table else table.index.to_series()


def in_each_period(table: pd.DataFrame, periods: pd.Index) -> pd.DataFrame:
    """A table without periods, with its rows repeated for each of these."""
    rows = table.reset_index().iloc[np.tile(np.arange(len(table)), len(periods))]
    return rows.set_axis(periods.repeat(len(table)).rename("period"))


def check_line_limits(tables: Tables, settings: Settings) -> list[str]:
    if "line_limits" not in tables:
        return []
    table = tables["line_limits"]
    if "lines" not in tables:
        return [f"{table.name}: lines.csv is missing, so there are no lines to limit."]
    lines = tables["lines"]
    return match_names(table, list(lines.frame.index), "line", lines.name) + _check_periods(table, tables)


def check_flow_based(tables: Tables, settings: Settings) -> list[str]:
    if "flow_based" not in tables or not _has_buses(tables):
        return []
    table, buses = tables["flow_based"], _buses(tables)
    if len(buses) < 2:
        return [f"{table.name}: there is only one bus, {buses[0]}, so there are no net positions to limit."]
    if "links" in tables and "lines" not in tables:
        return [
            f"{table.name}: without lines.csv all buses trade freely within these constraints, so "
            f"{tables['links'].name} would have no effect. Remove it, and write each link's limit as a constraint."
        ]
    fixed = table.frame.filter(FLOW_BASED_COLUMNS)
    factors = Table(table.name, table.frame.drop(columns=fixed.columns), table.rows, parts=table.parts)
    if not len(factors.frame.columns):
        return [f"{table.name}: it has no PTDFs. Add a column for each bus: {listing(buses)}."]
    problems = match_names(factors, buses, "bus", "the network")
    if problems:
        return problems
    for bus in factors.frame:
        problems += factors.faults(factors.frame[bus].isna(), str(bus), "the cell is empty. Write 0 for no effect.")
    table.frame = pd.concat([fixed, factors.frame], axis=1)
    if lacking := [bus for bus in buses if bus not in factors.frame]:
        warn(f"{table.name} has no column for {listing(lacking)}. Their PTDFs were taken as 0, as at a reference bus.")

    names = named(table.frame, "constraint")
    is_repeat = pd.MultiIndex.from_arrays([table.frame.index, names]).duplicated()
    problems += table.faults(is_repeat, "constraint", '"{}" is given twice for one period.')
    for branches in (tables[key] for key in ("lines", "links") if key in tables):
        message = f'"{{}}" is a name in {branches.name} too. Give the constraint another.'
        problems += table.faults(names.isin(branches.frame.index) & ~names.duplicated(), "constraint", message)
    return problems + _check_periods(table, tables)


def check_rights(tables: Tables, settings: Settings) -> list[str]:
    if "rights" not in tables:
        return []
    table, suppliers = tables["rights"], tables["suppliers"]
    if not tables.keys() & {"lines", "links", "flow_based"}:
        return [
            f"{table.name}: a right pays a difference in price between buses, so it needs lines.csv, links.csv or "
            "flow_based.csv."
        ]
    if not _has_buses(tables):
        return []
    problems = _match_cells(table, "owner", list(owners_of(suppliers.frame).unique()), "owner", suppliers.name)
    for end in ("source", "sink"):
        problems += _match_cells(table, end, _buses(tables), "bus", "the network")
    problems += table.faults(table.frame["source"] == table.frame["sink"], "sink", "both ends are at {}.")
    return problems + _check_periods(table, tables)


def _has_buses(tables: Tables) -> bool:
    """If not, the check of the network has said what is missing."""
    return "loads" in tables and "bus" in tables["suppliers"].frame


def _buses(tables: Tables) -> list[str]:
    ends = [bus for key in ("lines", "links") if key in tables for end in ENDS for bus in tables[key].frame[end]]
    return list(dict.fromkeys([*tables["loads"].frame.columns, *tables["suppliers"].frame["bus"].dropna(), *ends]))


def _match_cells(table: Table, column: str, known: Collection[str], kind: str, home: str) -> list[str]:
    """Match a column of names to the known ones, whatever their case."""
    given, spelling = named(table.frame, column), {normal(name): name for name in known}
    matched = {name: name if name in known else spelling.get(normal(name)) for name in given.unique()}
    unknown = [name for name, match in matched.items() if match is None]
    problems = []
    for name in unknown[:MOST_REPORTED]:
        message = f'there is no {kind} "{{}}" in {home}.{did_you_mean(name, known)}'
        problems += table.faults((given == name) & ~given.duplicated(), column, message)
    if unknown:
        return report(problems, len(unknown))
    if column in table.frame:
        table.frame[column] = given.map(matched)
    else:
        table.frame.index = table.frame.index.map(matched)
    return []


def _check_periods(table: Table, tables: Tables) -> list[str]:
    """A table may run beyond the others at either end. A row between two of their periods is warned of."""
    indexes = [tables[key].frame.index for key in (*HISTORY, "forecast", "loads") if key in tables]
    if not has_periods(table.frame) or not indexes:
        return []
    periods, known = table.frame.index, indexes[0].append(indexes[1:])
    is_known = periods.isin(known)
    if not is_known.any():
        return [f'{table.name} shares no period with the other tables: it starts at "{label(periods[0])}".']
    if periods.dtype.kind in "iM" and periods.dtype.kind == known.dtype.kind:
        is_unused = ~is_known & (periods > known.min()) & (periods < known.max())
    else:
        is_unused = ~is_known
    if is_unused.any():
        warn(
            f"{table.name}: {counted(is_unused.sum(), 'row')} not used, from {label(periods[is_unused][0])}. "
            "The other tables have no such period."
        )
    return []


CHECKS = (check_line_limits, check_flow_based, check_rights)
