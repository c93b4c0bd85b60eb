"""The cost coefficients that every estimator solves for."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Sample


def cost_model(name: str, sample: Sample) -> Any:
    """A model with `theta`, and with `error[i, j]`: the cost (5) less the cost that the past bid implies."""
    model = pyo.ConcreteModel(name)
    model.observed = pyo.Set(dimen=2, initialize=list(sample.observations))
    model.suppliers = pyo.Set(initialize=list(dict.fromkeys(i for i, _ in sample.observations)))
    model.periods = pyo.Set(initialize=sorted({j for _, j in sample.observations}))
    model.theta = pyo.Var(list(sample.bounds), bounds=lambda _, i, term: sample.bounds[i, term])

    @model.Expression(model.observed)
    def error(m: Any, i: str, j: int) -> Any:
        seen = sample.observations[i, j]
        return sum(value * m.theta[i, term] for term, value in seen.drivers.items()) - seen.implied_cost

    return model
