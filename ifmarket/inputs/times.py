"""Each row's period: a label, a clock time, a range, or a date with the number of a period in that day."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import InputError
from ifmarket.inputs import clocks, dates
from ifmarket.inputs.clocks import ZoneNeededError
from ifmarket.inputs.headers import NUMBER_WORD
from ifmarket.inputs.measures import HOUR
from ifmarket.inputs.numbers import AmbiguityError
from ifmarket.inputs.periods import step_of
from ifmarket.inputs.settings import Settings
from ifmarket.inputs.sources import RawTable, as_text
from ifmarket.inputs.time_columns import END, START, TimeColumns

NUMBERED = rf"^({dates.DATE})[ _,T-]+(?i:({NUMBER_WORD})[ _]?)?(\d{{1,3}})$"
REPEAT_MARK = r"(\d) ?(?:[BbXx*]|DST)$"
MINUTES_BY_WORD = (("^q|quarter|ptu", 15), ("^sp$|settlementperiod|half", 30), ("^h|hour|hr|stunde|ora", 60))


@dataclass
class Times:
    """Each row's period. Where the file shows it, `edge` says which end of a period its time names."""

    index: pd.Index
    edge: str | None = None
    length: pd.Timedelta | None = None


@dataclass
class TimeConventions:
    """How earlier tables wrote their times. A table that is ambiguous by itself is read in the same way."""

    date_order: str | None = None
    first_number: int | None = None
    minutes: int | None = None


@dataclass
class TimeParser:
    """Reads one table's time. `series` tells a long table's rows apart, and the rows of one `run` go together."""

    raw: RawTable
    found: TimeColumns
    series: np.ndarray
    run: np.ndarray
    settings: Settings
    conventions: TimeConventions

    def parse(self) -> Times:
        codes, distinct = pd.factorize(self.found.cells)
        is_date = bool(self.found.heading or re.search("date|day|time", self.raw.header[self.found.column].lower()))
        if distinct.dtype.kind == "i" and not is_date:
            return Times(pd.Index(distinct.to_numpy("int64")[codes], name="period"))
        rows = self.raw.cells.index[np.unique(codes, return_index=True)[1]]
        if isinstance(distinct, pd.DatetimeIndex):
            return self._in_zone(distinct.as_unit("us")[codes], self.found.edge)
        text = pd.Series(distinct.to_numpy(), rows, dtype="str")
        if dates.is_plain(text):
            return self._in_zone(dates.timestamps(self.raw, self.found.column, text)[codes], self.found.edge)
        text = pd.Series([as_text(cell) for cell in distinct.tolist()], rows, dtype="str")
        is_filled = text != ""
        if not is_filled.all():
            raise InputError(f"{self._place(is_filled.idxmin())}: the cell is empty, but every row needs a period.")

        if text.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all() and not (is_date and text.str.len().min() > 4):
            return Times(pd.Index(text.astype("int64").to_numpy()[codes], name="period"))
        written = dates.spelled_out(self.raw, text, is_date)
        dated = written.str.match(f"{dates.YEAR_FIRST}|{dates.NAMED_MONTH}") | written.str.match(dates.YEAR_LAST)
        if dated.mean() < 0.5:
            return Times(pd.Index(text.to_numpy()[codes], dtype="str", name="period"))
        if not dated.all():
            row: Any = dated.idxmin()
            raise InputError(f'{self._place(row)}: "{text[row]}" is not a date, unlike the other periods.')
        return self._from_dates(written, codes)

    def _place(self, row: object) -> str:
        return self.raw.place(row, self.found.column)

    def _from_dates(self, text: pd.Series, codes: np.ndarray) -> Times:
        is_marked = text.str.contains(REPEAT_MARK.replace("(\\d)", "\\d")).to_numpy(bool)
        if is_marked.any():
            self.found = replace(self.found, is_flagged=self.found.is_flagged | is_marked[codes])
            text = text.str.replace(REPEAT_MARK, r"\1", regex=True).str.replace(r"(\d)[Aa]$", r"\1", regex=True)
        starts = dates.range_starts(text)
        text, edge = (text, self.found.edge) if starts is None else (starts, START)
        text, order = dates.year_first(
            self.raw,
            self.found.column,
            dates.without_zone_names(text),
            self.settings.date_order,
            self.conventions.date_order,
        )
        self.conventions.date_order = order or self.conventions.date_order
        if text.str.contains(" 25:00").any():
            text = text.str.replace(r" (\d\d?):00(?::00)?$", r" HE\1", regex=True)
        if text.str.match(NUMBERED).all():
            parts = text.str.extract(NUMBERED)
            is_iso_hour = text.str.contains(r"[ T](?:[01]\d|2[0-3])$").all() and not self.found.heading
            if not is_iso_hour:
                days = dates.timestamps(self.raw, self.found.column, parts[0])
                word = parts[1].fillna("").iloc[0].lower().replace(" ", "") or self.found.heading
                return self._numbered(days[codes], parts[2].astype(int).to_numpy()[codes], word)
        runs_to_24 = text.str.contains("[ T]24:00").any() and not text.str.contains("[ T]0?0:00").any()
        if edge is None and runs_to_24 and (self.settings.period_ending is None or self.found.heading):
            edge = END
        return self._in_zone(dates.timestamps(self.raw, self.found.column, text)[codes], edge)

    def _zone(self) -> str | None:
        """The zone of the table's clock times."""
        if self.found.zone not in (None, "UTC") and self.settings.timezone is None:
            reason = f"{self.raw.name} has times in {self.raw.header[self.found.column]}"
            raise ZoneNeededError(reason, self.found.zone or "", is_stated=True)
        return self.found.zone or self.settings.timezone

    def _in_zone(self, stamps: pd.DatetimeIndex, edge: str | None) -> Times:
        if stamps.tz is None and (zone := self._zone()):
            is_end = edge == END or (edge is None and bool(self.settings.period_ending))
            step = (step_of(stamps) or HOUR) if is_end else None
            stamps = self._localised(stamps, zone, [pd.Timedelta(0)] + ([] if step is None else [-step]))
        elif stamps.tz is None and (edge or self.found.heading):
            self._look_for_repeated_hour(stamps)
        return self._finished(stamps, edge, None)

    def _finished(self, stamps: pd.DatetimeIndex, edge: str | None, length: pd.Timedelta | None) -> Times:
        if stamps.tz is not None and self.settings.timezone:
            stamps = stamps.tz_convert(self.settings.timezone)
        return Times(stamps.as_unit("us").rename("period"), edge, length)

    def _repeats(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        keys = pd.DataFrame({"stamp": stamps, "series": self.series, "run": self.run}).drop_duplicates()
        return keys.duplicated(["stamp", "series"]).reindex(range(len(stamps)), fill_value=False).to_numpy()

    def _localised(self, clock: pd.DatetimeIndex, zone: str, moves: list[pd.Timedelta]) -> pd.DatetimeIndex:
        """Where the clocks change, operators differ on which end of a period shows the true time. Each is tried."""
        tries = [
            clocks.localised(clock + move, zone, self.series, self.run, self.found.is_flagged) - move for move in moves
        ]
        if len(tries) == 1:
            return tries[0]
        return min(tries, key=lambda stamps: np.sum(stamps.isna()) + self._repeats(stamps).sum())

    def _look_for_repeated_hour(self, clock: pd.DatetimeIndex) -> None:
        again = clock[self._repeats(clock)]
        if again.empty or not (again.hour <= 4).all():
            return
        if zone := clocks.zone_where(again.normalize().unique(), 25):
            raise ZoneNeededError(f"{self.raw.name} repeats an hour on {again[0]:%Y-%m-%d}", zone)

    def _numbered(self, days: pd.DatetimeIndex, numbers: np.ndarray, word: str) -> Times:
        """Periods that are numbered within their day, each under the time at which it starts."""
        minutes = self._minutes(numbers, word, days.nunique())
        if minutes is None and word == "period" and days.nunique() == 1:
            warn(f"{self.raw.name}: the date was not used. Set period_minutes to make periods times.")
            return Times(pd.Index(numbers, name="period"))
        if minutes is None:
            raise AmbiguityError(
                f"{self.raw.name}, column {self.raw.header[self.found.column]}: periods are numbered up to "
                f"{numbers.max()}, which does not show how long they last. Set period_minutes in scenario.toml."
            )
        length, per_hour = pd.Timedelta(minutes=minutes), 60 / minutes
        count = numbers - self._first_number(numbers, word, minutes)
        if minutes == 60 and len(count) > 1:
            # Some operators call the repeated hour 25, and list it in its place.
            before, after = np.roll(count, 1), np.roll(count, -1)
            in_place = (count == 24) & (np.abs(before - after) == 1) & (np.maximum(before, after) <= 3)
            in_place &= (np.roll(days, 1) == days) & (np.roll(days, -1) == days)
            count = np.where(in_place, np.minimum(before, after), count)
            self.found = replace(self.found, is_flagged=self.found.is_flagged | in_place)
        clock = days + pd.to_timedelta(count * minutes, unit="min")
        last = pd.Series(count + 1).groupby(days).transform("max").to_numpy() / per_hour
        zone = self._zone()
        if zone is None:
            self._look_for_clock_change(days, last, minutes)
        hours = clocks.hours_in(days, zone) if zone else np.full(len(days), 24)
        is_past_midnight = count >= np.maximum(hours, 24) * per_hour
        if is_past_midnight.any():
            k = int(is_past_midnight.argmax())
            raise InputError(
                f"{self._place(self.raw.cells.index[k])}: {days[k]:%Y-%m-%d} has {hours[k]:g} hours"
                f"{f' in {zone}' if zone else ''}, so it has no period {numbers[k]} of {minutes} minutes."
            )
        if zone is None:
            self._look_for_repeated_hour(clock)
            return self._finished(clock, START, length)

        # On a day when the clocks change, periods are either counted from midnight or named by the clock.
        by_clock = self._localised(clock, zone, [pd.Timedelta(0), length])
        counted = clocks.midnights(days, zone) + (clock - days)
        facts = pd.DataFrame({"repeats": self._repeats(clock), "skipped": clock.tz_localize(zone, "NaT", "NaT").isna()})
        repeats, skipped = facts.groupby(days).transform("any").to_numpy().T
        is_hourly = self.found.minutes is not None or minutes == 60
        is_counted = np.where(
            hours > 24, (last > 24) | ~(repeats | is_hourly), (last <= hours) & (skipped | ~np.bool_(is_hourly))
        )
        return self._finished(counted.where(is_counted, by_clock), START, length)

    def _look_for_clock_change(self, days: pd.DatetimeIndex, last: np.ndarray, minutes: int) -> None:
        first = "Europe/London" if minutes == 30 else clocks.MARKET_ZONES[0]
        long_days = days[last > 24].unique()
        if len(long_days) and (zone := clocks.zone_where(long_days, 25, first)):
            raise ZoneNeededError(f"{self.raw.name} has 25 hours on {long_days[0]:%Y-%m-%d}", zone)
        if not (last == 24).any():
            return
        short_days = days[(last == 23) & (days < days.max())].unique()
        for day in short_days[:20]:
            if zone := clocks.zone_where(pd.DatetimeIndex([day]), 23, first):
                raise ZoneNeededError(f"{self.raw.name} has 23 hours on {day:%Y-%m-%d}", zone)

    def _minutes(self, numbers: np.ndarray, word: str, days: int) -> int | None:
        """The length of a numbered period: as its header says, or else as a whole day of them shows."""
        named = next((minutes for pattern, minutes in MINUTES_BY_WORD if re.search(pattern, word)), None)
        shown = next((m for m in (60, 30, 15, 10, 5) if 23 * 60 <= numbers.max() * m <= 25 * 60), None)
        if named == 30 and shown and (days > 1 or shown < 30):
            named = shown  # settlement periods are not half-hours everywhere
        minutes = self.found.minutes or self.settings.period_minutes or named or shown or self.conventions.minutes
        self.conventions.minutes = minutes
        return minutes

    def _first_number(self, numbers: np.ndarray, word: str, minutes: int) -> int:
        """Whether a day's periods are numbered from 0 or from 1."""
        if numbers.min() == 0 or (self.found.edge == START and numbers.max() * minutes < 1440):
            self.conventions.first_number = 0
        elif minutes != 60 or numbers.max() >= 24 or self.found.edge == END or re.search("^he$|end|period", word):
            self.conventions.first_number = 1
        elif self.conventions.first_number is None:
            first = int(self.settings.period_ending is not False)
            if self.settings.period_ending is None:
                warn(
                    f"{self.raw.name}: hour 1 was taken to end at 01:00. If it starts then, set period_ending = false."
                )
            return first
        return self.conventions.first_number
