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


@dataclass(frozen=True)
class Network:
    """Buses and what joins them. A single-price market is one bus."""

    buses: Sequence[str] = (SINGLE_BUS,)
    lines: Mapping[str, Line] = field(default_factory=dict)
    links: Mapping[str, Link] = field(default_factory=dict)

    @cached_property
    def position(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    @cached_property
    def limits(self) -> Array:
        return np.array([line.limit for line in self.lines.values()])

    @cached_property
    def incidence(self) -> Array:
        """Lines by buses: +1 where a line starts, -1 where it ends."""
        matrix = np.zeros((len(self.lines), len(self.buses)))
        for k, line in enumerate(self.lines.values()):
            matrix[k, [self.position[line.start], self.position[line.end]]] = 1, -1
        return matrix

    @cached_property
    def part(self) -> Array:
        """The number of the connected part that each bus lies in."""
        return connected_components(coo_array(self.incidence.T @ self.incidence), directed=False)[1]

    @cached_property
    def references(self) -> Array:
        """The first bus of each connected part, whose angle is zero."""
        return np.unique(self.part, return_index=True)[1]

    @cached_property
    def shift_factors(self) -> Array:
        """Lines by buses: the flow from one MW put in at a bus and taken out at its reference."""
        weighted = self.incidence / np.array([line.reactance for line in self.lines.values()])[:, None]
        free = np.setdiff1d(np.arange(len(self.buses)), self.references)
        factors = np.zeros_like(weighted)
        factors[:, free] = np.linalg.solve((self.incidence.T @ weighted)[np.ix_(free, free)], weighted[:, free].T).T
        return np.where(np.abs(factors) < 1e-11, 0.0, factors)

    @cached_property
    def loop_flows(self) -> Array:
        """The flows that phase shifters drive when nothing is injected."""
        pushed = np.array([-line.shift / line.reactance for line in self.lines.values()])
        return pushed - self.shift_factors @ (self.incidence.T @ pushed)


@dataclass(frozen=True)
class Auction:
    """One period of the market. Demand at price R is the sum of `load`, less `demand_slope` times R.

    `impact` holds the owners of the steps game that act on one.
    """

    period: Any
    beta: Mapping[str, float]
    p_min: Mapping[str, float]
    p_max: Mapping[str, float]
    owner: Mapping[str, str]
    bus: Mapping[str, str]
    load: Mapping[str, float]
    contracts: Mapping[str, float]
    demand_slope: float
    alpha_min: float
    alpha_max: float
    network: Network
    extensions: Sequence[Callable[[Any], object]] = ()
    impact: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def load_shares(self) -> dict[str, float]:
        """The weight of each bus in the hub price, at which contracts settle and to which demand responds."""
        total = sum(max(load, 0.0) for load in self.load.values())
        return {bus: max(load, 0.0) / total if total else 1 / len(self.load) for bus, load in self.load.items()}


@dataclass(frozen=True)
class Observation:
    """One marginal supplier in one past period.

    `implied_cost` is the bid less its markup. The profit gradient (7) at cost c is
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
