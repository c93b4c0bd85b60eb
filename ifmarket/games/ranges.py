"""Measures of market power, with their ranges over other readings of the history."""

from collections.abc import Mapping, Sequence

import numpy as np

from ifmarket.models.data import Array


def with_ranges(central: dict[str, Array], others: Mapping[str, Sequence[dict[str, Array]]]) -> dict[str, Array]:
    """Each measure, then its low and high over each group of readings. A group's key goes into those names."""
    measures = {}
    for name, value in central.items():
        measures[name] = value
        for kind, readings in others.items():
            values = np.array([value, *(reading[name] for reading in readings)])
            measures |= {f"{name}{kind}_low": values.min(axis=0), f"{name}{kind}_high": values.max(axis=0)}
    return measures
