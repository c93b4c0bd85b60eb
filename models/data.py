"""The plain data that the models are built from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]
SINGLE_BUS = "system"


@dataclass(frozen=True)
class Line:
    """An AC line in the DC approximation: flow = (angle difference - shift) / reactance."""

    start: str
    end: str
    reactance: float
    limit: float = np.inf
    shift: float = 0.0


@dataclass(frozen=True)
class Link:
    """A controllable DC line. It delivers (1 - loss) of what it takes."""

    start: str
    end: str
    p_min: float
    p_max: float
    loss: float = 0.0


@dataclass(frozen=True, eq=False)
class Network:
    """Buses and what joins them. A single-price market is one bus."""

    buses: Sequence[str] = (SINGLE_BUS,)
    lines: Mapping[str, Line] = field(default_factory=dict)
    links: Mapping[str, Link] = field(default_factory=dict)

    @cached_property
    def position(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    @cached_property
    def part(self) -> Array:
        """The number of the connected part that each bus lies in."""
        starts = [self.position[line.start] for line in self.lines.values()]
        ends = [self.position[line.end] for line in self.lines.values()]
        joins = coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(self.buses), len(self.buses)))
        return connected_components(joins, directed=False)[1]

    @cached_property
    def references(self) -> set[str]:
        """The first bus of each connected part, whose angle is zero."""
        return {self.buses[k] for k in np.unique(self.part, return_index=True)[1]}

    @cached_property
    def layout(self) -> str:
        """Equal for equal networks, and quick to compare."""
        return repr((list(self.buses), self.lines, self.links))


@dataclass(frozen=True)
class Auction:
    """Who takes part in the market.

    `steps` counts the steps of each supplier that offers them in place of a line. `strategic` are the owners of the
    steps game that act on an impact. `filling` is one period's label, and its values by the name of their Param.
    A model that is to be compiled for all periods gets none, so read those from the model and not from here.
    """

    suppliers: Sequence[str]
    owner: Mapping[str, str]
    bus: Mapping[str, str]
    network: Network
    has_demand_slope: bool
    steps: Mapping[str, int]
    strategic: Sequence[str]
    extensions: Sequence[Callable[[Any], object]]
    filling: tuple[Any, Mapping[str, Sequence[float]]] | None = None

    def set_values(self, model: Any) -> None:
        if self.filling is None:
            return
        model.period, by_name = self.filling
        for name, values in by_name.items():
            param = model.component(name)
            for index, value in zip(param.index_set(), values, strict=True):
                param[index] = value


@dataclass(frozen=True)
class Observation:
    """One marginal supplier in one past period.

    `implied_cost` is the bid less its markup. The profit gradient (10) at cost c is
    `sensitivity * (c - implied_cost)`. `drivers` holds what multiplies each coefficient, 1 for theta1.
    """

    bid: float
    implied_cost: float
    sensitivity: float
    drivers: Mapping[str, float]


@dataclass(frozen=True)
class Sample:
    """Observations by (supplier, period), and the bounds of each (supplier, coefficient)."""

    observations: Mapping[tuple[str, int], Observation]
    bounds: Mapping[tuple[str, str], tuple[float, float]]
