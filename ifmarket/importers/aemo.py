"""AEMO's MMS files, as a scenario for one region of Australia's National Electricity Market."""

import csv
import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import IO

import pandas as pd

from ifmarket.errors import InputError, check_choice, listing
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.sources import DELIMITERS, MAX_FILE_BYTES, check_size, detect_encoding, open_zip

# Layouts differ from year to year, so columns are found by name. Older files have no INTERVENTION.
TABLES = {
    "PRICE": ("SETTLEMENTDATE", "REGIONID", "RRP", "INTERVENTION"),
    "UNIT_SOLUTION": ("SETTLEMENTDATE", "DUID", "TOTALCLEARED", "AVAILABILITY", "INTERVENTION"),
    "UNIT_SCADA": ("SETTLEMENTDATE", "DUID", "SCADAVALUE"),
    "DUDETAILSUMMARY": ("DUID", "START_DATE", "REGIONID", "PARTICIPANTID", "DISPATCHTYPE"),
}
NUMBERS = ("RRP", "TOTALCLEARED", "AVAILABILITY", "SCADAVALUE", "INTERVENTION")
DATES = ("SETTLEMENTDATE", "START_DATE")
CHUNK = 200_000


def import_aemo(files: str | Path | Sequence[str | Path], *, region: str | None = None) -> Scenario:
    """Give DISPATCHPRICE, DISPATCHLOAD or DISPATCH_UNIT_SCADA, and for owners DUDETAILSUMMARY; or their folder."""
    notes: list[str] = []
    tables = _read([files] if isinstance(files, str | Path) else files, notes)
    if "PRICE" not in tables or not tables.keys() & {"UNIT_SOLUTION", "UNIT_SCADA"}:
        lack = (
            "prices. Add DISPATCHPRICE" if "PRICE" not in tables else "output. Add DISPATCHLOAD or DISPATCH_UNIT_SCADA"
        )
        raise InputError(f"The files hold no {lack}.", *notes)
    cleared, metered = (tables.get(name) for name in ("UNIT_SOLUTION", "UNIT_SCADA"))
    dispatch, availability = _wide(cleared, "DUID", "TOTALCLEARED"), _wide(cleared, "DUID", "AVAILABILITY")
    readings = _wide(metered, "DUID", "SCADAVALUE")
    if filled := int(readings.count().sum() - readings.where(dispatch.reindex_like(readings).notna()).count().sum()):
        notes.append(
            f"Output is the cleared target, except for {filled:,} readings that only SCADA has. "
            "Those are metered at the interval's start."
        )
    dispatch = readings if dispatch.empty else dispatch.combine_first(readings)

    prices = _wide(tables["PRICE"], "REGIONID", "RRP")
    suppliers, region = _suppliers(tables.get("DUDETAILSUMMARY"), dispatch, list(prices.columns), region, notes)
    periods = prices.index.intersection(dispatch.index)
    if periods.empty:
        raise InputError(
            f"Prices start at {prices.index[0]} and output at {dispatch.index[0]}: they share no interval."
        )
    if unmatched := len(prices.index.union(dispatch.index)) - len(periods):
        notes.append(f"{unmatched:,} intervals have only a price or only output, and were left out.")
    availability = availability.reindex(periods).filter(suppliers.index)
    scenario = Scenario(
        suppliers.assign(p_max=availability.max()),
        market=prices.loc[periods, [region]].set_axis(["price"], axis=1),
        dispatch=dispatch.loc[periods, suppliers.index],
        availability=availability.clip(lower=0) if availability.notna().any(axis=None) else None,
        settings={"currency": "AUD", "period_ending": True},
        name=region,
    )
    scenario.warnings += [
        *notes,
        "Periods are interval ends in market time, UTC+10. AEMO publishes no fuel price: add one to market.csv.",
    ]
    scenario.origin = {"command": "import aemo", "settings": {"region": region}}
    return scenario


def _streams(path: Path) -> Iterator[tuple[str, IO[str]]]:
    if path.is_dir():
        for inner in sorted(p for p in path.iterdir() if p.suffix.lower() in (".zip", ".csv")):
            yield from _streams(inner)
    elif not path.is_file():
        raise InputError(f"There is no file {path}.")
    elif path.suffix.lower() == ".zip":
        with open_zip(path) as archive:
            for member in (member for member in archive.infolist() if not member.is_dir()):
                if member.filename.lower().endswith(".zip") or member.flag_bits & 1:
                    raise InputError(f"{path.name} holds another archive or an encrypted file. Unpack it first.")
                with archive.open(member) as file:
                    yield path.name, io.TextIOWrapper(file, "utf-8-sig", errors="replace", newline="")
    else:
        check_size(path.name, path.stat().st_size, MAX_FILE_BYTES, "bytes")
        with path.open(encoding=detect_encoding(path)[0], errors="replace", newline="") as text:
            yield path.name, text


def _read(files: Sequence[str | Path], notes: list[str]) -> dict[str, pd.DataFrame]:
    parts = defaultdict(list)
    for path in map(Path, files):
        for name, stream in _streams(path):
            try:
                found = list(_tables_in(name, stream, notes))
            except (csv.Error, zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise InputError(f"{name}: the file is damaged ({error}).") from None
            if not found:
                notes.append(f"{name} was not used: it holds none of the tables {listing(TABLES)}.")
            for table, part in found:
                parts[table].append(part)
    tables = {table: pd.concat(frames, ignore_index=True) for table, frames in parts.items()}
    for table, frame in tables.items():
        if "INTERVENTION" in frame and (is_physical := frame["INTERVENTION"] > 0).any():
            count, tables[table] = frame.loc[is_physical, "SETTLEMENTDATE"].nunique(), frame[~is_physical]
            notes.append(
                f"AEMO intervened in {count:,} intervals. The pricing run was kept, because its "
                "price and dispatch belong together."
            )
    notes[:] = dict.fromkeys(notes)
    return tables


def _tables_in(name: str, stream: IO[str], notes: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """An I row names the columns of the D rows after it. C rows are comments, and the last marks the end."""
    columns: list[str] = []
    rows: list[tuple[object, ...]] = []
    table, pick, last = "", None, ""
    first = stream.readline()
    delimiter = max(DELIMITERS, key=first.count)  # a spreadsheet may have saved the file again
    for number, row in enumerate(csv.reader(chain([first], stream), delimiter=delimiter), 1):
        kind = row[0].strip() if row else ""
        last = kind or last
        if rows and (kind == "I" or len(rows) >= CHUNK):
            yield table, _typed(name, rows, columns)
            rows = []
        if kind == "I":
            header = [cell.strip().upper() for cell in row]
            table, pick = "".join(header[2:3]), None
            if table in TABLES and header[1] in ("DISPATCH", "PARTICIPANT_REGISTRATION"):
                columns = [column for column in TABLES[table] if column in header or column != "INTERVENTION"]
                if missing := [column for column in columns if column not in header]:
                    raise InputError(f"{name}, row {number}: table {table} has no column {missing[0]}.")
                pick = itemgetter(*map(header.index, columns))
        elif kind == "D" and pick:
            try:
                rows.append((number, *pick(row)))
            except IndexError:
                raise InputError(f"{name}, row {number}: the row is cut short.") from None
    if rows:
        yield table, _typed(name, rows, columns)
    if last == "D":
        notes.append(f"{name} lacks its END OF REPORT row, so it may have been cut short.")


def _typed(name: str, rows: list[tuple[object, ...]], columns: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=["row", *columns]).set_index("row")
    for column in columns:
        text = frame[column] = frame[column].str.strip()
        if column in NUMBERS:
            frame[column] = pd.to_numeric(text, errors="coerce")
        elif column in DATES:
            frame[column] = pd.to_datetime(text.str.replace("/", "-"), format="ISO8601", errors="coerce")
        if (is_wrong := frame[column].isna() & ((text != "") | (column in DATES))).any():
            kind = "number" if column in NUMBERS else "date such as 2024/08/01 00:05:00"
            raise InputError(
                f'{name}, row {is_wrong.idxmax()}, column {column}: "{text[is_wrong].iloc[0]}" is not a {kind}.'
            )
    return frame


def _wide(table: pd.DataFrame | None, across: str, values: str) -> pd.DataFrame:
    """Files may overlap, and the later one then holds the correction."""
    if table is None:
        return pd.DataFrame(index=pd.DatetimeIndex([], name="period"))
    latest = table.drop_duplicates(["SETTLEMENTDATE", across], keep="last")
    return latest.pivot(index="SETTLEMENTDATE", columns=across, values=values).rename_axis(index="period", columns=None)


def _suppliers(
    register: pd.DataFrame | None, dispatch: pd.DataFrame, regions: list[str], region: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """The region's generators and their owners, as registered when the history starts."""
    units = pd.DataFrame(index=pd.Index(dispatch.columns, name="supplier"))
    if register is not None:
        register = register.sort_values("START_DATE", kind="stable")
        started = register[register["START_DATE"] <= dispatch.index[0]].drop_duplicates("DUID", keep="last")
        entries = pd.concat([started, register]).drop_duplicates("DUID").set_index("DUID")
        units = units.join(entries[["REGIONID", "PARTICIPANTID", "DISPATCHTYPE"]])
    candidates = regions if register is None else [name for name in regions if name in set(units["REGIONID"])]
    if region is None and len(candidates) != 1:
        raise InputError(f"The files cover {listing(regions)}. Choose one with --region.")
    region = (region or candidates[0]).upper()
    check_choice("region", region, regions)
    if register is None:
        notes.append(f"Without DUDETAILSUMMARY, every unit is taken to be in {region} and to be its own owner.")
        return units, region
    if (is_unlisted := units["REGIONID"].isna()).any():
        notes.append(f"Units that are not in the register were left out: {listing(units.index[is_unlisted])}.")
    units = units[units["REGIONID"] == region]
    if (is_load := units["DISPATCHTYPE"] == "LOAD").any():
        notes.append(f"Scheduled loads were left out: {listing(units.index[is_load])}.")
    if is_load.all():
        raise InputError(
            f"The files hold no generator of {region}. They hold some of {listing(candidates) or 'no region'}."
        )
    if (age := dispatch.index[0] - register["START_DATE"].max()).days > 180:
        notes.append(f"The register ends {age.days:,} days before the history starts, so owners may have changed.")
    return units.loc[~is_load, ["PARTICIPANTID"]].set_axis(["owner"], axis=1), region
