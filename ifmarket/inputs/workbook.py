"""Tables as the sheets of one Excel workbook."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.errors import InputError
from ifmarket.inputs.periods import labels

MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384  # Excel's own limits
WIDEST = 100  # characters in a column


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """The tables as an Excel workbook. Excel has no time zones, so times that have one are written as text."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else str(value) if value in (np.inf, -np.inf) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # so that a name such as =A1 is no formula
        return text

    book = openpyxl.Workbook(write_only=True)
    for name, table in tables.items():
        if getattr(table.index, "tz", None) is not None:
            table = table.set_axis(labels(table.index).rename(table.index.name))
        table = table.reset_index(allow_duplicates=True)
        if len(table) >= MOST_ROWS or table.shape[1] > MOST_COLUMNS:
            raise InputError(
                f"{name} has {len(table):,} rows by {table.shape[1]:,} columns, too many for Excel. Use csv."
            )
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for k, (header, cells) in enumerate(table[:50].items(), 1):
            longest = 10 if cells.dtype.kind == "f" else max(map(len, map(str, cells)), default=0)
            sheet.column_dimensions[get_column_letter(k)].width = min(max(len(str(header)), longest) + 2, WIDEST)
        for row in (map(str, table.columns), *table.itertuples(index=False, name=None)):
            sheet.append([cell(sheet, value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
