"""Printing results, warnings and progress. Users' text is never read as markup."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as Bars
from rich.table import Table
from rich.text import Text

from ifmarket.errors import listing
from ifmarket.parallel import Progress
from ifmarket.usage import uses_in_words

MOST_ROWS = 40
UNATTENDED_WIDTH = 160
WIDEST_TEXT = 110


def _has_width(screen: Console) -> bool:
    return screen.is_terminal or "COLUMNS" in os.environ


def console(stderr: bool = False) -> Console:
    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not _has_width(screen):
        screen.width = max(screen.width, UNATTENDED_WIDTH)
    return screen


def say(lines: Iterable[str], label: str = "", style: str = "") -> None:
    """Lines with a label go to standard error. In a log each stays whole, so that it can be searched for."""
    screen = console(stderr=bool(label))
    for line in lines:
        text = Text.assemble((f"{label}: " if label else "", style), line)
        if _has_width(screen):
            for part in text.wrap(screen, min(screen.width, WIDEST_TEXT)):
                part.rstrip()
                screen.print(part, soft_wrap=True)
        else:
            screen.print(text, soft_wrap=True)


def show_table(title: str, table: Any) -> None:
    """Columns are left off from the right until the table fits, so that no number is cut."""
    from ifmarket.reports.words import as_text, in_words

    screen, notes = console(), table.get("note")
    table = in_words(table.drop(columns="note", errors="ignore"))
    text = as_text(table[: MOST_ROWS if len(table) <= MOST_ROWS else MOST_ROWS // 2]).reset_index(allow_duplicates=True)
    is_number = [False, *(kind.kind in "fiu" for kind in table.dtypes)]
    headers = list(map(str, text.columns))
    widths = [max(*map(len, header.split() or [""]), *map(len, text.iloc[:, k]), 0) for k, header in enumerate(headers)]
    count = max(2, sum(sum(widths[: k + 1]) + 2 * k < screen.width for k in range(len(widths))))
    grid = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, 1),
    )
    for header, width, number in zip(headers[:count], widths, is_number, strict=False):
        grid.add_column(Text(header), justify="right" if number else "left", width=width)
    for row in text.itertuples(index=False):
        grid.add_row(*map(Text, row[:count]))
    screen.print()
    screen.print(title, style="bold")
    screen.print(grid)
    left_off = headers[count:]
    if len(text) < len(table):
        left_off.insert(0, f"{len(table) - len(text):,} more rows")
    if left_off:
        screen.print(f"Not shown: {', '.join(left_off)}.", style="dim")
    if notes is None:
        return
    reasons = notes[notes != ""].str.split("; ").explode()
    say(f"{listing(units, 8)}: {reason}." for reason, units in reasons.groupby(reasons, sort=False).groups.items())


def show(result: Any) -> None:
    """The answer, its tables and its caveats. The page and the manual explain the terms."""
    say(result.headline())
    for title, table in result.views().items():
        show_table(title, table)
    say([f"\n{uses_in_words(result.summary)}"])
    say(result.warnings, "Warning", "yellow")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Bars on a terminal. In a log, a line for each tenth of any work that takes a while."""
    screen, tasks, tenths = console(stderr=True), {}, {}
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Bars(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bars:

        def report(title: str, done: int, total: int) -> None:
            if title not in tasks:
                tasks[title], tenths[title] = bars.add_task(title, total=total), 0
            bars.update(tasks[title], completed=done, total=total)
            if (
                not screen.is_terminal
                and (bars.tasks[tasks[title]].elapsed or 0) > 1
                and 10 * done // total > tenths[title]
            ):
                tenths[title] = 10 * done // total
                screen.print(f"{title}: {done:,} of {total:,}")

        yield report
