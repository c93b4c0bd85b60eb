"""The steps game's estimator: the costs and the impact under which one owner left the least profit on the table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

Range = tuple[float, float]


@dataclass(frozen=True)
class Step:
    """The MW of the unit's output at which a step starts and ends."""

    start: float
    end: float
    level_bounds: Range


@dataclass(frozen=True)
class StepObservation:
    """One step of a unit in one past period, with the MW of it that were `used` and that were left as `headroom`."""

    step: int
    used: float
    headroom: float
    price: float
    output: float
    net_output: float
    drivers: Sequence[float]


@dataclass(frozen=True)
class Unit:
    """`slope` is a known rise in marginal cost for each MW, on top of the steps."""

    steps: Sequence[Step]
    theta_bounds: Sequence[Range]
    slope: float
    observations: Sequence[StepObservation]


def lost_profit_model(units: Mapping[str, Unit], impact_bounds: Range) -> Any:
    """An LP in `model.level`, `model.theta` and `model.impact`.

    Drivers are measured from their means, so a level is a cost at the mean fuel price. What is known has equal bounds.
    """
    model = pyo.ConcreteModel("lost profit")
    model.suppliers = pyo.Set(initialize=list(units))
    model.steps = pyo.Set(dimen=2, initialize=[(i, s) for i in units for s in range(len(units[i].steps))])
    model.terms = pyo.Set(dimen=2, initialize=[(i, k) for i in units for k in range(len(units[i].theta_bounds))])
    model.observed = pyo.Set(dimen=2, initialize=[(i, j) for i in units for j in range(len(units[i].observations))])
    model.lean = pyo.Param(initialize=0, mutable=True, doc="Where the optimum is a range, its sign picks the end")

    model.level = pyo.Var(model.steps, bounds=lambda _, i, s: units[i].steps[s].level_bounds)
    model.theta = pyo.Var(model.terms, bounds=lambda _, i, k: units[i].theta_bounds[k])
    model.impact = pyo.Var(bounds=impact_bounds, doc="H: the fall in price that the owner expects for each MW")
    model.loss = pyo.Var(model.observed, within=pyo.NonNegativeReals, doc="On each MW that ran")
    model.forgone = pyo.Var(model.observed, within=pyo.NonNegativeReals, doc="On each MW that did not")

    @model.Constraint(model.observed)
    def gap(m: Any, i: str, j: int) -> Any:
        """cost + H (P - K) - price is a loss if above zero, and a gain forgone if below."""
        seen = units[i].observations[j]
        fuel = sum(m.theta[i, k] * value for k, value in enumerate(seen.drivers))
        cost = m.level[i, seen.step] + fuel + units[i].slope * seen.output
        return cost + m.impact * seen.net_output - seen.price == m.loss[i, j] - m.forgone[i, j]

    @model.Constraint(model.steps)
    def rising(m: Any, i: str, s: int) -> Any:
        """Marginal cost does not fall with output."""
        return m.level[i, s] >= m.level[i, s - 1] if s else pyo.Constraint.Skip

    @model.Expression(model.steps)
    def step_cost(m: Any, i: str, s: int) -> Any:
        """The cost of running the whole step."""
        step = units[i].steps[s]
        return (step.end - step.start) * m.level[i, s]

    @model.Objective()
    def lost_profit(m: Any) -> Any:
        """The gap of the owner's variational inequality, taken in output and summed over the periods."""
        lost = sum(
            seen.used * m.loss[i, j] + seen.headroom * m.forgone[i, j]
            for i in m.suppliers
            for j, seen in enumerate(units[i].observations)
        )
        return lost - m.lean * sum(m.step_cost.values())

    return model
