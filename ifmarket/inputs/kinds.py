"""The kind of each unit, from the words that people use for it or for its fuel."""

import re
from collections.abc import Collection
from functools import cache

import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import listing
from ifmarket.inputs.schema import COMMITMENT, DISPATCHABLE, KINDS, MUST_RUN, STORAGE
from ifmarket.inputs.tables import Table

WORDS = {
    MUST_RUN: (
        r"must ?run|(?:on|off)?(?:shore)? ?wind(?: ?farm| ?power)?|solar|sun|pv|photovoltaics?"
        r"|run of (?:the )?river|ror|intermittent|vre|(?:non|semi) ?(?:scheduled|dispatchable)"
    ),
    STORAGE: r"storage|batter(?:y|ies)|bess|pumped|phs|bidirectional",
}
DISPATCHED = (
    r"dispatchable|scheduled|thermal|conventional|fossil|coal|lignite|gas|oil|diesel|nuclear|biomass|ccgt|ocgt|chp"
    r"|steam|peaker|peaking|base ?load|hydro|water|reservoir|generator"
)


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", re.sub(r"[\W_]+", " ", text.lower())) is not None


@cache
def _kind(text: str) -> str | None:
    kinds = [kind for kind, pattern in WORDS.items() if _has(pattern, text)]
    if not kinds and _has(DISPATCHED, text):
        return DISPATCHABLE
    return kinds[0] if len(kinds) == 1 else None


def burns_nothing(fuel: str) -> bool:
    return _has("|".join([*WORDS.values(), "hydro|water|geothermal"]), fuel)


def _words(frame: pd.DataFrame, column: str) -> list[str]:
    return frame[column].fillna("").tolist() if column in frame else [""] * len(frame)


def settle_kinds(suppliers: Table, stored: Collection[str]) -> None:
    """Bring `kind` to our three words, and fill it in from `fuel`. `stored` are the units of the storage table."""
    frame = suppliers.frame
    kinds: dict[str, str] = {}
    remarks: dict[str, list[str]] = {}
    for unit, word, fuel in zip(frame.index.tolist(), _words(frame, "kind"), _words(frame, "fuel"), strict=True):
        spelled = word.lower().replace(" ", "-").replace("_", "-")
        implied = next((kind for kind in (_kind(word), _kind(fuel)) if kind in WORDS), None)
        if spelled in KINDS:
            kinds[unit] = spelled
        elif unit in stored:
            continue
        elif implied and _has_thermal_costs(frame, unit, implied):
            remark = f"left dispatchable, not {implied}, because of the costs that are given"
            if implied == STORAGE:
                remark += ". Storage needs a row in storage.csv"
            remarks.setdefault(remark, []).append(unit)
        elif implied:
            kinds[unit] = implied
            remarks.setdefault(f"taken as {implied}, from the kind or the fuel", []).append(unit)
        elif word and not _kind(word):
            remarks.setdefault(f"taken as dispatchable: {word} is not known as {' or '.join(WORDS)}", []).append(unit)
    if kinds or "kind" in frame:
        suppliers.frame = frame.assign(kind=pd.Series(kinds, dtype=frame.index.dtype).reindex(frame.index))
    for remark, units in remarks.items():
        warn(f"{suppliers.name}, {listing(units, 20)}: {remark}.")


def _has_thermal_costs(frame: pd.DataFrame, unit: str, implied: str) -> bool:
    """Whether the unit is given a thermal plant's costs. If so, it can only be cleared as dispatchable."""
    columns = [*COMMITMENT, "theta1"] if implied == STORAGE else COMMITMENT
    return any(column in frame and pd.notna(frame.at[unit, column]) for column in columns)
