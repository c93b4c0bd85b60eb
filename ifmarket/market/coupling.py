"""What ties a market's periods together, and what each day hands on to the next."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ifmarket.models.data import Array, Commitment, Day, Storage


@dataclass(frozen=True)
class Start:
    """By unit, as a day begins: its last output, the periods for which it has been on (or, below zero, off), and its
    stored MWh. What is not known is NaN.
    """

    output: Array
    periods_on: Array
    stored: Array


@dataclass(frozen=True)
class Coupling:
    """`day` and `time` are by period, and `time` skips where periods are missing. Ramps are by unit, in MW a period.

    `committed` is what the data say. Only an auction that `commits` acts on it: offers that are read from past output
    already hold what starts cost.
    """

    hours: float
    day: Array
    time: Array
    units: Sequence[str]
    ramp_up: Array
    ramp_down: Array
    minimum: Array
    committed: Mapping[str, Commitment]
    storage: Mapping[str, Storage]
    start: Start
    extensions: Sequence[Callable[[Any], object]]
    commits: bool = False
    tables: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def is_active(self) -> bool:
        return bool(self.is_ramped.any() or self.storage or self.extensions or (self.commits and self.committed))

    @cached_property
    def is_ramped(self) -> Array:
        return np.isfinite(self.ramp_up) | np.isfinite(self.ramp_down)

    @cached_property
    def is_committed(self) -> Array:
        return np.isin(self.units, list(self.committed)) & self.commits

    @cached_property
    def is_storage(self) -> Array:
        return np.isin(self.units, list(self.storage))

    def names(self) -> list[str]:
        """What ties periods, in the user's words."""
        found = {
            "ramps (ramp_up, ramp_down)": self.is_ramped.any(),
            "storage": bool(self.storage),
            "commitment (start_cost, min_up, min_down)": bool(self.committed),
            "an extension of the whole day": bool(self.extensions),
        }
        return [name for name, is_there in found.items() if is_there]

    def ramps_of(self, units: Array) -> "Coupling":
        """Only the marked units' ramps tie the periods."""
        up, down = (np.where(units, ramp, np.inf) for ramp in (self.ramp_up, self.ramp_down))
        return replace(self, ramp_up=up, ramp_down=down, committed={}, storage={}, extensions=())

    def take(self, rows: Any) -> "Coupling":
        return replace(self, day=self.day[rows], time=self.time[rows])

    @cached_property
    def follows(self) -> Array:
        """Whether each period comes straight after the one before."""
        return np.append(False, np.diff(self.time) == 1)

    def days(self) -> list[slice]:
        """Each day's periods. A gap cuts a day in two."""
        starts = np.flatnonzero(~self.follows | np.append(True, np.diff(self.day) != 0)).tolist()
        return [slice(start, end) for start, end in pairwise([*starts, len(self.day)])]

    def model_data(self, length: int) -> Day:
        names = np.array(self.units, object)
        return Day(
            length=length,
            hours=self.hours,
            suppliers=list(self.units),
            ramped=list(names[self.is_ramped]),
            limited_up=list(names[np.isfinite(self.ramp_up)]),
            limited_down=list(names[np.isfinite(self.ramp_down)]),
            committed=self.committed if self.commits else {},
            storage=self.storage,
            extensions=self.extensions,
            tables=self.tables,
        )

    def moves(self, lower: Array, upper: Array, before: Array) -> tuple[Array, Array]:
        """The most that output may rise, and fall, into each period. A ramp gives way to a change in the limits.

        `before` is the output ahead of the first period.
        """
        with np.errstate(invalid="ignore"):
            forced_up, forced_down = lower - np.vstack([before, lower[:-1]]), np.vstack([before, upper[:-1]]) - upper
        return np.fmax(self.ramp_up, forced_up), np.fmax(self.ramp_down, forced_down)

    def values(self, lower: Array, upper: Array, start: Start) -> dict[str, Array]:
        """The Params of a day that has these limits."""
        ramped, committed = self.is_ramped, self.is_committed
        minimum, (rise, fall) = np.minimum(self.minimum, upper), self.moves(lower, upper, start.output)
        must_run, may_run = self._decided(upper, start)
        values = {
            "ramps.most_rise": rise[:, ramped],
            "ramps.most_fall": fall[:, ramped],
            "ramps.most_at_start": np.maximum(rise, minimum)[:, ramped],
            # A unit that is taken out of service stops from wherever it was.
            "ramps.most_at_stop": np.maximum(fall, self.minimum)[:, ramped],
            "ramps.least_before": np.where(np.isnan(start.output), np.minimum(lower[0], 0), start.output)[ramped],
            "ramps.most_before": np.where(np.isnan(start.output), upper[0], start.output)[ramped],
            "commitment.p_min": minimum[:, committed],
            "commitment.p_max": upper[:, committed],
            "commitment.must_run": must_run[:, committed],
            "commitment.may_run": may_run[:, committed],
            "storage.initial": start.stored[self.is_storage],
        }
        return {name: np.asarray(rows, float).reshape(1, -1) for name, rows in values.items()}

    def _decided(self, upper: Array, start: Start) -> tuple[Array, Array]:
        """Whether each unit must run, and whether it may, from the period before the day on."""
        times = [(unit.min_up, unit.min_down) if unit else (1, 1) for unit in map(self.committed.get, self.units)]
        (min_up, min_down), ahead = np.array(times).T, np.arange(-1, len(upper))[:, None]
        is_available = np.vstack([np.ones(len(self.units), bool), upper > 0])
        stays_on = (start.periods_on > 0) & ((ahead < 0) | (start.periods_on + ahead < min_up))
        stays_off = (start.periods_on < 0) & ((ahead < 0) | (ahead - start.periods_on < min_down))
        return stays_on & np.logical_and.accumulate(is_available), is_available & ~stays_off

    def after(self, start: Start, dispatch: Array, on: Array, stored: Array) -> Start:
        """Where a day leaves off. `on` starts with the period before it. A state that was never entered is old."""
        is_on = on[-1] > 0
        since = np.argmax((on[::-1] > 0) != is_on, axis=0).astype(float)
        earlier = np.nan_to_num(np.abs(start.periods_on), nan=math.inf)
        periods = np.where(since > 0, since, len(on) - 1 + earlier)
        return Start(dispatch[-1], np.where(is_on, periods, -periods), stored[-1])

    def beginning(self, rows: slice, left_off: Start) -> Start:
        """After a gap, nothing is known of the period before."""
        if not rows.start or self.follows[rows.start]:
            return left_off
        return Start(np.nan * left_off.output, np.nan * left_off.output, self.start.stored)

    def is_too_fast(self, lower: Array, upper: Array, output: Array, slack: float) -> Array:
        """Where output broke a ramp by more than this share of the unit's largest. Starts and stops do not count."""
        rise, fall = self.moves(lower, upper, np.full(len(self.units), np.nan))
        before = np.roll(output, 1, axis=0)
        excess = np.maximum(output - before - rise, before - output - fall)
        is_running = (np.minimum(before, output) > 0) & self.follows[:, None]
        return is_running & (excess > slack * np.fmax.reduce(np.abs(output), initial=0))

    def ramp_window(self, lower: Array, upper: Array, output: Array) -> tuple[Array, Array]:
        """The least and most that each unit could have run in each period, with its other periods as they were."""
        unknown = np.full(len(self.units), np.nan)
        rise, fall = self.moves(lower, upper, unknown)
        before = np.where(self.follows[:, None], np.vstack([unknown, output[:-1]]), np.nan)
        after = np.vstack([np.where(self.follows[1:, None], output[1:], np.nan), unknown])
        next_rise, next_fall = np.roll(rise, -1, axis=0), np.roll(fall, -1, axis=0)
        least = np.fmax(before - fall, after - next_rise)
        most = np.fmin(np.maximum(before + rise, self.minimum), np.maximum(after + next_fall, self.minimum))
        return np.fmax(lower, np.minimum(least, output)), np.fmin(upper, np.maximum(most, output))
