"""The cost coefficients that every estimator of lines solves for, and the past bids that they are fitted to."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Sample


def cost_model(name: str, sample: Sample) -> Any:
    """A model with `theta`, and no objective yet."""
    model, seen = pyo.ConcreteModel(name), sample.observations
    model.observed = pyo.Set(dimen=2, initialize=list(seen), doc="Each supplier i, in each period j that has i in I^j")
    model.suppliers = pyo.Set(initialize=list(dict.fromkeys(i for i, _ in seen)))
    model.periods = pyo.Set(initialize=sorted({j for _, j in seen}))
    model.bid = pyo.Param(model.observed, initialize=lambda _, i, j: seen[i, j].bid, mutable=True, doc="alpha_i^j")
    model.markup = pyo.Param(
        model.observed,
        initialize=lambda _, i, j: seen[i, j].bid - seen[i, j].implied_cost,
        mutable=True,
        doc="P_i^j over the sum of 1 / beta_k for the other k in I^j. `market/markup.py` has it for other markets",
    )
    model.theta = pyo.Var(list(sample.bounds), bounds=lambda _, i, term: sample.bounds[i, term])

    @model.Expression(model.observed)
    def cost(m: Any, i: str, j: int) -> Any:
        """Equation (5): theta_i1 + theta_i2 xi^j, and any further drivers."""
        return sum(value * m.theta[i, term] for term, value in seen[i, j].drivers.items())

    @model.Expression(model.observed)
    def marginal_cost(m: Any, i: str, j: int) -> Any:
        """The slope of `production_cost` at zero output. Any rise beyond beta_i P_i is counted in `markup`."""
        return sample.scale[i] * m.cost[i, j] + sample.offset[i]

    @model.Expression(model.observed)
    def error(m: Any, i: str, j: int) -> Any:
        """That cost, less the cost that the past bid implies."""
        return m.marginal_cost[i, j] - (m.bid[i, j] - m.markup[i, j])

    return model
