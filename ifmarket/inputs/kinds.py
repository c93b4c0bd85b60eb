"""The kind of each unit, from the words that people use for it or for its fuel."""

import re
from collections.abc import Collection

import pandas as pd

from ifmarket.errors import listing
from ifmarket.inputs.schema import DISPATCHABLE, KINDS, MUST_RUN, STORAGE
from ifmarket.inputs.tables import Table
from ifmarket.inputs.units import is_committed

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


def _kind(text: str) -> str | None:
    kinds = [kind for kind, pattern in WORDS.items() if _has(pattern, text)]
    if not kinds and _has(DISPATCHED, text):
        return DISPATCHABLE
    return kinds[0] if len(kinds) == 1 else None


def burns_nothing(fuel: str) -> bool:
    return _has("|".join([*WORDS.values(), "hydro|water|geothermal"]), fuel)


def settle_kinds(suppliers: Table, stored: Collection[str]) -> list[str]:
    """Bring `kind` to our three words, and fill it in from `fuel`. `stored` are the units of the storage table."""
    frame = suppliers.frame
    if "kind" not in frame and "fuel" not in frame:
        return []
    words = frame.reindex(columns=["kind", "fuel"]).astype(object)
    said, burnt = (words[name].map({word: _kind(word) for word in words[name].dropna().unique()}) for name in words)
    is_ours = words["kind"].map(lambda word: re.sub("[ _]", "-", str(word).lower()) in KINDS).astype(bool)
    implied = said.astype(object).where(said.isin(list(WORDS)), burnt.astype(object))
    implied = implied.where(implied.isin(list(WORDS)) & ~is_ours & ~frame.index.isin(stored))

    # A unit that is described as a plant with costs of its own is cleared as one.
    has_cost = frame.reindex(columns=["theta1"])["theta1"].notna()
    is_plant = implied.notna() & (is_committed(frame) | ((implied == STORAGE) & has_cost))
    kinds = said.astype(object).where(is_ours, implied.mask(is_plant))
    notes = [
        f"{suppliers.name}: from its kind or fuel, {listing(names, 20)} was taken as {kind}."
        for kind in WORDS
        if len(names := frame.index[(kinds == kind) & ~is_ours])
    ]
    if is_plant.any():
        notes.append(
            f"{suppliers.name}: {listing(frame.index[is_plant])} has a plant's costs, so it was left dispatchable "
            "despite its kind or fuel. Storage needs a row in storage.csv."
        )
    if (is_unclear := words["kind"].notna() & said.isna() & kinds.isna()).any():
        notes.append(
            f"{suppliers.name}, column kind: {listing(words['kind'][is_unclear].unique())} is not known, so "
            f"{listing(frame.index[is_unclear])} was taken as dispatchable. The kinds are {', '.join(KINDS)}."
        )
    if "kind" in frame or kinds.notna().any():
        suppliers.frame = frame.assign(kind=pd.Series(kinds, dtype=frame.index.dtype))
    return notes
