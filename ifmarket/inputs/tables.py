"""The one reader: a raw table and its schema give a typed DataFrame, or errors that name the cell."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.errors import InputError, counted, did_you_mean, listing
from ifmarket.inputs import sources
from ifmarket.inputs.measures import IN_MW, to_mw
from ifmarket.inputs.numbers import MOST_REPORTED, parse_numbers, report
from ifmarket.inputs.periods import in_order, parse_periods, shifted, step_of
from ifmarket.inputs.schema import MAY_BE_INFINITE, Schema
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.sources import RawTable, as_text, normal

# Columns that the commands write, so that their output is read back without complaint.
RESULT_COLUMNS = (
    *("cost", "regret", "status", "at_cap", "price_low", "price_high", "served"),
    *("shed", "spilled", "gap", "regret_share"),
)
LARGEST = 1e15


@dataclass
class Table:
    """A typed table, with the file's row number for each of its rows.

    `moved` has the place of each cell, by key and column, that was taken from another table.
    """

    name: str
    frame: pd.DataFrame
    rows: np.ndarray
    moved: dict[tuple[Any, str], str] = field(default_factory=dict)

    def _place(self, position: int, column: str) -> str:
        row = self.moved.get((self.frame.index[position], column), f"{self.name}, row {self.rows[position]}")
        return f"{row}, column {column}"

    def faults(self, wrong: Any, column: str, message: str) -> list[str]:
        """A message for each wrong row. `{}` in the message stands for the cell."""
        where = np.flatnonzero(np.asarray(wrong))
        values = self.frame[column] if column in self.frame else self.frame.index.to_series()
        messages = [
            f"{self._place(int(k), column)}: {message.replace('{}', str(values.iloc[k]))}"
            for k in where[:MOST_REPORTED]
        ]
        return report(messages, len(where))

    def keep(self, rows: Any) -> None:
        self.frame, self.rows = self.frame[np.asarray(rows)], self.rows[np.asarray(rows)]


Tables = dict[str, Table]


@dataclass
class Reader:
    """Reads the tables of one scenario, and remembers the conventions that they show."""

    settings: Settings
    notes: list[str] = field(default_factory=list)
    decimals: dict[str, str] = field(default_factory=dict)
    date_order: str | None = None

    def renaming(self, table: str) -> dict[str, str]:
        """The user's column names, each with ours."""
        given = self.settings.columns
        own = given.get(table)
        pairs = {**{k: v for k, v in given.items() if isinstance(v, str)}, **(own if isinstance(own, dict) else {})}
        return {normal(theirs): ours for ours, theirs in pairs.items()}

    def raw(self, table: str, schema: Schema, source: Any) -> RawTable:
        """Open a file, a (name, rows) sheet or a DataFrame."""
        renaming = self.renaming(table)
        known = {*schema.names, *renaming}
        if isinstance(source, pd.DataFrame):
            key = next((normal(c) for c in source.columns if renaming.get(normal(c)) == schema.key), schema.key)
            return sources.from_frame(table, source, key)
        if isinstance(source, tuple):
            return sources.from_rows(source[0], source[1], known)
        if not isinstance(source, Path):
            raise InputError(f"{table}: expected a DataFrame, not {type(source).__name__}.")
        if source.suffix.lower() == ".parquet":
            return sources.read_parquet(source, schema.key)

        def is_text(header: str) -> bool:
            name = renaming.get(normal(header), normal(header))
            if schema.across:
                return name in (schema.key, schema.across, "supplier")
            return not (self._is_number(schema, name) or name in RESULT_COLUMNS[:2])

        return sources.read_csv(source, known, is_text, self.settings.encoding)

    def _is_number(self, schema: Schema, name: str) -> bool:
        is_driver = "fuel_price" in schema.numbers and name in map(normal, self.settings.drivers or ())
        return name not in schema.text and (schema.is_number(name) or is_driver)

    def read(self, table: str, schema: Schema, raw: RawTable) -> Table:
        renaming = self.renaming(table)
        names = [renaming.get(normal(header), normal(header)) for header in raw.header]
        if table == "fuel":
            names = ["period" if name in ("date", "day") else name for name in names]
        if schema.across == "owner" and "owner" not in names:
            names = ["owner" if name == "supplier" else name for name in names]
        is_long = schema.across in names
        is_wide = schema.across is not None and not is_long
        if is_wide:
            names = [n if n == "period" else renaming.get(normal(h), h) for n, h in zip(names, raw.header, strict=True)]
        elif is_long:
            schema = self._long_schema(schema, names)
        _check_header(raw, names, schema)

        numeric = [
            k for k, name in enumerate(names) if name != schema.key and (is_wide or self._is_number(schema, name))
        ]
        text = {name: _names(raw.cells[k]) for k, name in enumerate(names) if name in (schema.key, *schema.text)}
        blank = text[schema.key].isna()
        if blank.any():
            empty = blank & (raw.cells[blank].map(as_text) == "").all(axis=1).reindex(blank.index, fill_value=False)
            if (blank & ~empty).any():
                place = raw.place((blank & ~empty).idxmax(), names.index(schema.key))
                raise InputError(f"{place}: the cell is empty, but every row needs a {schema.key}.")
            raw, text = replace(raw, cells=raw.cells[~blank]), {name: cells[~blank] for name, cells in text.items()}
        if raw.cells.empty:
            raise InputError(f"{raw.name}: there are no rows under the header.")

        values, mark = parse_numbers(raw, numeric, self.settings.decimal, self.decimals.get(raw.delimiter))
        if mark:
            self.decimals[raw.delimiter] = mark
        frame = values.set_axis([names[k] for k in numeric], axis=1).assign(
            **{name: cells for name, cells in text.items() if name != schema.key}
        )
        frame.index = self._index(raw, names.index(schema.key), schema, text, frame)
        result = Table(raw.name, frame, raw.cells.index.to_numpy())
        _check_values(result, schema, is_wide)
        self._select_region(result, schema)
        if not schema.repeats:
            self._check_unique(result, schema, is_long)
        if unused := [n for n in names if n not in frame and n not in (schema.key, *RESULT_COLUMNS)]:
            hint = "".join(did_you_mean(name, set(schema.names) - set(names), 0.75) for name in unused)
            self.notes.append(f"{raw.name}: columns not used: {listing(unused)}.{hint}")
        self.notes += raw.notes
        if unit := self.settings.units.get(table):
            columns = [name for name in result.frame if is_wide or name in IN_MW]
            result.frame[columns] *= to_mw(unit, step_of(result.frame.index))
            self.notes.append(f"{raw.name}: {unit} was converted to MW.")
        if count := self.settings.shift.get(table):
            result.frame.index = shifted(result.frame.index, count)
            result.keep(result.frame.index.notna())
            self.notes.append(
                f"{raw.name}: every row was moved {counted(abs(count), 'period')} {'later' if count > 0 else 'earlier'}."
            )
        if is_long:
            result = _widened(result, schema)
        return _sorted(result) if schema.key == "period" else result

    @staticmethod
    def _long_schema(schema: Schema, names: list[str]) -> Schema:
        assert schema.across
        others = [name for name in names if name not in (schema.key, schema.across)]
        if len(others) == 1:  # the one remaining column is the value, whatever it is called
            names[names.index(others[0])] = schema.numbers[0]
        return replace(schema, text=(schema.across,), required=(schema.across, *schema.numbers))

    def _index(
        self, raw: RawTable, column: int, schema: Schema, text: Mapping[str, pd.Series], frame: pd.DataFrame
    ) -> pd.Index:
        if schema.key != "period":
            return pd.Index(text[schema.key], name=schema.key)
        parts = [name for name in (*schema.text, "band") if name in frame] if len(text) > 1 else []
        if "supplier" in schema.text and not schema.across and "band" not in parts:
            parts.append("price")
        series = frame.groupby(parts, dropna=False).ngroup() if parts else None
        periods, order = parse_periods(raw, column, series, self.settings, self.date_order)
        self.date_order = order or self.date_order
        return periods

    def _select_region(self, table: Table, schema: Schema) -> None:
        """A market table with a row for each region is cut to the one that the settings name."""
        if "region" not in table.frame or schema.key != "period" or schema.across:
            return
        regions = sorted(table.frame["region"].dropna().unique())
        if self.settings.region in regions:
            table.keep(table.frame["region"] == self.settings.region)
        elif len(regions) > 1 or self.settings.region:
            raise InputError(
                f'{table.name}, column region: it holds {listing(regions)}. Choose one: region = "{regions[0]}" '
                f"in scenario.toml, or --set region={regions[0]}."
            )
        table.frame = table.frame.drop(columns="region")

    def _check_unique(self, table: Table, schema: Schema, is_long: bool) -> None:
        index = table.frame.index
        keys = pd.MultiIndex.from_arrays([index, table.frame[schema.across]]) if is_long else index
        if keys.is_unique:
            return
        message = f"this {schema.key} is a duplicate of an earlier row: {{}}."
        if isinstance(index, pd.DatetimeIndex) and index.tz is None:
            message += (
                " If the hour is in a column of its own, join it to the date."
                if (index == index.normalize()).all()
                else ' If the clocks went back, set timezone = "Area/City" in scenario.toml.'
            )
        raise InputError(*table.faults(keys.duplicated(), schema.key, message))


def _names(cells: pd.Series) -> pd.Series:
    """Cells as trimmed text, with empty ones missing."""
    codes, distinct = pd.factorize(cells)
    text = np.array([as_text(cell) or None for cell in distinct.tolist()] + [None], object)
    return pd.Series(text[codes], cells.index, dtype="str")


def how_to_map(column: str) -> str:
    return f'If it has another name, put {column} = "Your name" under [columns] in scenario.toml.'


def _check_header(raw: RawTable, names: list[str], schema: Schema) -> None:
    twice = pd.Index(names).duplicated()
    problems = [f"{raw.name}, column {raw.header[k]}: it appears twice." for k in np.flatnonzero(twice)]
    for name in (schema.key, *schema.required):
        if name not in names:
            problems.append(
                f'{raw.name}: column "{name}" is missing. It has {listing(raw.header)}.'
                f"{did_you_mean(name, raw.header)} {how_to_map(name)}"
            )
    if problems:
        raise InputError(*problems)


def _check_values(table: Table, schema: Schema, is_wide: bool) -> None:
    problems, frame = [], table.frame
    if is_wide:  # it may have thousands of columns, so only those with a doubtful value are examined
        values = frame.to_numpy(float)
        is_doubtful = (np.abs(values) > LARGEST) | ((values < 0) & bool(schema.not_negative))
        frame = frame.loc[:, is_doubtful.any(axis=0)]
    for name, cells in frame.items():
        column = str(name)
        role = schema.numbers[0] if is_wide else column
        if cells.dtype.kind == "f":
            values = cells.to_numpy()
            huge = (np.abs(values) > LARGEST) & ~((values == np.inf) & (role in MAY_BE_INFINITE))
            if huge.any():
                problems += table.faults(huge, column, "{} is too large to be a real reading.")
            if role in schema.not_negative and (values < 0).any():
                problems += table.faults(values < 0, column, "{} is negative, which it cannot be.")
        may_be_empty = role == "theta1" or (schema.across and role in schema.numbers)
        if role in schema.required and not may_be_empty:
            problems += table.faults(cells.isna(), column, "the cell is empty.")
    if problems:
        raise InputError(*problems)


def _widened(table: Table, schema: Schema) -> Table:
    row, periods = pd.factorize(table.frame.index)
    column, names = pd.factorize(table.frame[schema.across])
    sources.check_size(table.name, len(periods) * len(names), sources.MAX_CELLS, "cells")
    values = np.full((len(periods), len(names)), np.nan)
    values[row, column] = table.frame[schema.numbers[0]]
    first = np.unique(row, return_index=True)[1]
    return Table(table.name, pd.DataFrame(values, pd.Index(periods, name="period"), list(names)), table.rows[first])


def _sorted(table: Table) -> Table:
    order = np.argsort(in_order(table.frame.index.unique()).get_indexer(table.frame.index), kind="stable")
    return Table(table.name, table.frame.iloc[order], table.rows[order])
