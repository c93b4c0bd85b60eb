"""Which columns hold the time, and what their headers say about it."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.errors import InputError, listing
from ifmarket.inputs.clocks import HEADER_ZONES
from ifmarket.inputs.headers import NUMBER_WORD, Vocabulary, how_to_map, squeezed
from ifmarket.inputs.sources import RawTable, as_text, normal

START, END = "start", "end"
WITHIN_DAY = (
    rf"(?i)(?:(?:{NUMBER_WORD})[ _]?)?\d{{1,3}} ?[abx*]?|"
    r"\d\d?(?:[:.]\d\d){0,2}(?: ?[ap]m)?(?:\s*(?:[-\u2013]|to).*)?"
)
MIDNIGHT = r"[ T]00:00(?::00)?(?:\.0+)?$"


@dataclass
class TimeColumns:
    """Each row's time as one cell. `edge` is the end of the period that it names, where a header says."""

    cells: pd.Series
    column: int
    used: list[int]
    is_flagged: np.ndarray
    heading: str = ""  # of the column that numbers the periods of a day
    minutes: int | None = None
    edge: str | None = None
    zone: str | None = None
    others: list[int] = field(default_factory=list)


def texts(cells: pd.Series, empty: str | None = "") -> pd.Series:
    """Cells as trimmed text. Each distinct one is looked at once."""
    codes, distinct = pd.factorize(cells)
    text = np.array([as_text(cell) or empty for cell in distinct.tolist()] + [empty], object)
    return pd.Series(text, dtype="str").take(codes).set_axis(cells.index)


def _first_text(raw: RawTable, column: int) -> str:
    """The first filled cell near the top of a column, as text."""
    for cell in raw.cells[column].iloc[:50]:
        if text := as_text(cell):
            return text.removesuffix(".0")
    return ""


def has_bare_numbers(raw: RawTable, words: Vocabulary) -> bool:
    """Whether the periods are numbers with no date beside them."""
    times = [k for k, name in enumerate(raw.header) if words.time_part(name)]
    return len(times) == 1 and re.fullmatch(r"\d{1,4}", _first_text(raw, times[0])) is not None


def find_time(raw: RawTable, words: Vocabulary, keeps_numbers: bool) -> TimeColumns:
    """The table's time. `keeps_numbers` is true where another table numbers its periods and has no dates."""
    part_by_column = [words.time_part(name) for name in raw.header]
    parts = {k: part for k, part in enumerate(part_by_column) if part}
    if list(parts.values()).count("period") > 1:
        raise InputError(f"{raw.name}, column period: it appears twice.")
    if not parts:
        raise InputError(
            f'{raw.name}: column "period" is missing. It has {listing(raw.header)}. {how_to_map("period")}'
        )

    def preference(k: int) -> tuple[bool, ...]:
        name = raw.header[k]
        return parts[k] != "period", parts[k] != "unnamed", _edge(name) == END, _zone(name) == "UTC"

    candidates = sorted((k for k in parts if parts[k] not in ("year", "month", "minute", "flag")), key=preference)
    candidates = candidates or list(parts)
    time_of_day = [
        k for k in candidates if re.fullmatch(WITHIN_DAY, _first_text(raw, k)) and parts[k] not in ("date", "unnamed")
    ]
    dated = [k for k in candidates if k not in time_of_day and not re.fullmatch(r"\d{1,5}", _first_text(raw, k))]
    dated += [k for k in candidates if parts[k] == "date" and k not in dated]
    lead = candidates[0]
    is_label = (
        parts[lead] == "period" and lead not in time_of_day and not re.search(r"\d[-/. ]|\d{8}", _first_text(raw, lead))
    )
    if not dated or is_label or (keeps_numbers and lead not in dated):
        lead = time_of_day[0] if time_of_day and parts[lead] == "unnamed" and not keeps_numbers else lead
        found = TimeColumns(raw.cells[lead], lead, [lead], np.zeros(len(raw.cells), bool))
    else:
        found = _dated(raw, parts, dated, time_of_day)
        if words.table != "fuel" and _numbers_come_first(raw, lead, parts[lead], found):
            found = TimeColumns(raw.cells[lead], lead, [lead], found.is_flagged)
    if normal(raw.header[found.column]) in words.renaming and not found.heading:
        # The user has named this column, and says with period_ending and timezone how it is meant.
        found = replace(found, edge=None, zone=found.zone if words.settings.timezone else None)
    return replace(found, others=[k for k in parts if k not in found.used])


def _numbers_come_first(raw: RawTable, column: int, part: str, found: TimeColumns) -> bool:
    """Whether this column of numbers labels the periods, although the table also has dates.

    It does if it is called `period` and tells all the times apart, or if it is a DataFrame's index and the dates have
    no time of day.
    """
    if column in found.used or found.heading:
        return False
    if part == "period":
        return raw.cells[column].nunique() >= found.cells.nunique()
    return part == "unnamed" and not raw.delimiter and not _has_clock(found.cells)


def _dated(raw: RawTable, parts: dict[int, str], dated: list[int], time_of_day: list[int]) -> TimeColumns:
    by_part = {part: k for k, part in reversed(parts.items())}
    flags = np.zeros(len(raw.cells), bool)
    used = [by_part["flag"]] if "flag" in by_part else []
    if used:
        flags = texts(raw.cells[used[0]]).str.lower().isin(["y", "yes", "true", "1"]).to_numpy()

    def alone(k: int) -> TimeColumns:
        name = raw.header[k]
        return TimeColumns(raw.cells[k], k, [k, *used], flags, edge=_edge(name), zone=_zone(name))

    day = dated[0]
    if parts[day] == "date" and {"year", "month"} <= by_part.keys() and _first_text(raw, day).isdigit():
        used += [by_part["year"], by_part["month"]]
        year, month = (texts(raw.cells[k]) for k in used[-2:])
        dates = year + "-" + month.str.zfill(2) + "-" + texts(raw.cells[day]).str.zfill(2)
    elif len(dated) == 1 and not time_of_day:
        return alone(day)
    else:
        with_clock = [k for k in dated if _has_clock(raw.cells[k])]
        if with_clock and (with_clock[0] == day or not time_of_day):
            return alone(day if parts[day] == "period" else with_clock[0])
        dates = texts(raw.cells[day]).str.replace(MIDNIGHT, "", regex=True)
    if not time_of_day:
        return replace(alone(day), cells=dates)
    if parts[time_of_day[0]] == "period" and _is_numbered_throughout(texts(raw.cells[time_of_day[0]]), dates):
        return TimeColumns(raw.cells[time_of_day[0]], time_of_day[0], time_of_day[:1], flags)

    column = next((k for k in time_of_day if parts[k] == "hour"), time_of_day[0])
    name, within, minutes = raw.header[column], texts(raw.cells[column]).str.removesuffix(".0"), None
    finer = [k for k in (*time_of_day, *parts) if k != column and parts[k] in ("count", "minute")]
    if parts[column] == "hour" and finer and within.str.fullmatch(r"\d+").all():
        within, minutes = _with_part_of_hour(within, texts(raw.cells[finer[0]]), parts[finer[0]])
        used += finer[:1] if minutes or parts[finer[0]] == "minute" else []
    cells = (dates + " " + within).where((dates != "") & (within != ""))
    zone = _zone(name) or _zone(raw.header[day])
    edge = _edge(name) if minutes is None else END
    return TimeColumns(cells, column, [day, column, *used], flags, squeezed(name) or "period", minutes, edge, zone)


def _has_clock(cells: pd.Series) -> bool:
    distinct = texts(cells.drop_duplicates()).str.replace(MIDNIGHT, "", regex=True)
    return bool(distinct.str.contains(r"\d:\d\d|^\d{5}[.,]\d").any())


def _is_numbered_throughout(numbers: pd.Series, dates: pd.Series) -> bool:
    """Whether periods are numbered through the whole table, and not afresh each day."""
    if not numbers.str.fullmatch(r"\d+").all() or dates.nunique() < 2:
        return False
    spans = numbers.astype(int).groupby(dates.to_numpy(), sort=False).agg(["min", "max"])
    return bool((spans["min"] > spans["max"].shift(fill_value=-1)).all())


def _with_part_of_hour(hours: pd.Series, cells: pd.Series, part: str) -> tuple[pd.Series, int | None]:
    """Join hours and minutes into clock times, or hours and intervals into the numbers of the periods in a day.

    For intervals, the length of a period in minutes is returned too.
    """
    if part == "minute":
        return hours + ":" + cells.str.zfill(2), None
    numbers: Any = pd.to_numeric(cells.str.lstrip("Qq"), errors="coerce")
    if numbers.hasnans or numbers.min() < 1 or numbers.max() > 12:
        return hours, None
    count = 12 if numbers.max() > 6 else 6 if numbers.max() > 4 else 4 if numbers.max() > 2 else int(numbers.max())
    hour = hours.astype(int)
    return ((hour - int(hour.min() > 0)) * count + numbers.astype(int)).astype("str"), 60 // count


def _edge(header: str) -> str | None:
    word = squeezed(header)
    if re.search("start|begin|from|^von$|^hb$", word):
        return START
    return END if re.search("end|^he$|^to|to$|^bis$", word) else None


def _zone(header: str) -> str | None:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header).lower())
    return next((HEADER_ZONES[word] for word in words if word in HEADER_ZONES), None)
