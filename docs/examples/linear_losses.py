"""Each line loses a share of its flow, half at each end. With negative prices the model would overstate the loss."""

import pyomo.environ as pyo

SHARE_LOST = 0.04


def linear_losses(model):
    model.loss = pyo.Var(model.lines)

    @model.Constraint(model.lines, [1, -1])
    def lost_either_way(m, line, direction):
        return m.loss[line] >= SHARE_LOST * direction * m.flow[line]

    for line in model.lines:
        for bus in (model.from_bus[line], model.to_bus[line]):
            model.extra_supply[bus].expr -= model.loss[line] / 2
