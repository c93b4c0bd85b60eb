"""A self-contained HTML page of sections. Every piece of text is escaped on its way in."""

from collections.abc import Sequence
from dataclasses import dataclass

import jinja2
import pandas as pd

from ifmarket.commands.result import as_text


@dataclass(frozen=True)
class Picture:
    caption: str
    source: str


@dataclass(frozen=True)
class Section:
    """`tone` colours a section's edge: "high", "moderate" or "low"."""

    title: str
    text: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    points: Sequence[str] = ()
    code: str = ""
    tone: str = ""


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ifmarket", "reports"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["as_text"] = as_text
    return environment.get_template("page.html").render(title=title, subtitle=subtitle, sections=sections)
