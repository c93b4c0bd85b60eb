"""How far a unit's output may move from one period to the next."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Day


def add_ramps(model: Any, day: Day) -> None:
    model.ramps = block = pyo.Block()
    block.units = pyo.Set(initialize=day.ramped)
    block.most_rise = pyo.Param(model.periods, block.units, mutable=True, doc="ramp_up, or more as an outage ends")
    block.most_fall = pyo.Param(model.periods, block.units, mutable=True, doc="ramp_down, or more as one begins")
    block.most_at_start = pyo.Param(model.periods, block.units, mutable=True, doc="That rise, or p_min if more")
    block.most_at_stop = pyo.Param(model.periods, block.units, mutable=True)
    block.least_before = pyo.Param(block.units, mutable=True)
    block.most_before = pyo.Param(block.units, mutable=True)
    # The day before fixes this. In the first period of a run it is free, which lifts the limits.
    block.before = pyo.Var(block.units, bounds=lambda b, i: (b.least_before[i], b.most_before[i]))
    on, start, stop = model.commitment.on, model.commitment.start, model.commitment.stop

    def rise(t: int, i: str) -> Any:
        return model.dispatch[t, i] - (model.dispatch[t - 1, i] if t else block.before[i])

    @block.Constraint(model.periods, day.limited_up)
    def up(b: Any, t: int, i: str) -> Any:
        if i in day.committed:
            return rise(t, i) <= b.most_rise[t, i] * on[t - 1, i] + b.most_at_start[t, i] * start[t, i]
        return rise(t, i) <= b.most_rise[t, i]

    @block.Constraint(model.periods, day.limited_down)
    def down(b: Any, t: int, i: str) -> Any:
        if i in day.committed:
            return -rise(t, i) <= b.most_fall[t, i] * on[t, i] + b.most_at_stop[t, i] * stop[t, i]
        return -rise(t, i) <= b.most_fall[t, i]
