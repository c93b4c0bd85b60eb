"""Every line must stay within its limit after the loss of any other. An outage that splits the network is skipped."""

import numpy as np
import pyomo.environ as pyo


def n_minus_1(model):
    factors = outage_factors(model)
    limited = [(line, lost) for line, lost in factors if np.isfinite(pyo.value(model.line_limit[line]))]

    @model.Constraint(limited)
    def after_outage(m, line, lost):
        return -m.line_limit[line], m.flow[line] + factors[line, lost] * m.flow[lost], m.line_limit[line]


def outage_factors(model):
    """The share of a lost line's flow that moves to each other line (LODF)."""
    lines = list(model.lines)
    ends = np.array([[(model.from_bus[k] == b) - (model.to_bus[k] == b) for b in model.buses] for k in lines])
    weighted = ends / np.array([[model.reactance[k]] for k in lines])
    moved = weighted @ np.linalg.pinv(ends.T @ weighted) @ ends.T  # the flows from one MW sent across each line
    return {
        (line, lost): float(moved[j, k] / (1 - moved[k, k]))
        for j, line in enumerate(lines)
        for k, lost in enumerate(lines)
        if j != k and moved[k, k] < 1 - 1e-9
    }
