"""What either game's inference finds in a history."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.history.record import Record
from ifmarket.models.data import Array

FIRST_COLUMNS = ["status", "marginal_cost", "marginal_cost_low", "marginal_cost_high"]


@dataclass(frozen=True)
class CostCurve:
    """The corners of a unit's marginal cost at the mean driver prices, with its interval."""

    mw: Array
    cost: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Findings(ABC):
    """The tables are those that `estimate` saves. `implied` is the cost that each past reading implies, or NaN.

    `unaided` is the table of costs that the history gives without those in suppliers.csv. `misfit` holds the signs
    that the game does not fit, each with its units. `summary` goes into summary.json.
    """

    record: Record
    costs: pd.DataFrame
    unaided: pd.DataFrame
    steps: pd.DataFrame
    conduct: pd.DataFrame
    sensitivity: pd.DataFrame
    set_aside: pd.DataFrame
    implied: Array
    misfit: dict[str, list[str]]
    summary: dict[str, Any]

    @abstractmethod
    def markups(self) -> Array:
        """What its owner is taken to have added to each unit's cost, as periods by units."""

    @abstractmethod
    def cost_curve(self, i: int) -> CostCurve | None:
        """None for a unit without a cost."""


def costs_table(columns: pd.DataFrame, sensitivity: pd.DataFrame, game: str) -> pd.DataFrame:
    """costs.csv in its order, with the range of the costs over the `sensitivity` table."""
    ends = sensitivity.assign(own=columns["cost"])
    table = columns.assign(sensitivity_low=ends.min(axis=1), sensitivity_high=ends.max(axis=1), game=game)
    return table[[*FIRST_COLUMNS, *table.columns.drop([*FIRST_COLUMNS, "note"]), "note"]]


def conduct_table(rows: Sequence[tuple[float, float, float, float, str]], owners: Sequence[str]) -> pd.DataFrame:
    columns = ["impact", "impact_low", "impact_high", "markup", "finding"]
    return pd.DataFrame(rows, pd.Index(owners, name="owner"), columns)


def mean_where(values: Array, where: Array) -> Array:
    """The mean of each column over the marked periods that have a value. NaN if there are none."""
    where = where & ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=0, where=where) / where.sum(axis=0)
