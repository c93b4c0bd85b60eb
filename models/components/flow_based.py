"""Flow-based market coupling: limits on the buses' net positions, in place of a network or beside one."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Network


def add_flow_based(model: Any, network: Network) -> None:
    """Add `net_position`, each bus's output less its load, and the block `flow_based`.

    A net position is written as what leaves the bus, so load appears in the balance alone. That keeps the balance's
    dual equal to the cost of one more MW of load: the zonal price.
    """
    model.flow_based = block = pyo.Block()
    if network.is_zonal:
        block.export = pyo.Var(model.buses, doc="MW sent to the other buses")
        for bus in model.buses:
            model.inflow[bus].expr = -block.export[bus]

        @block.Constraint()
        def exchange(b: Any) -> Any:
            """What some buses export, the others import."""
            return sum(b.export.values()) == 0

    model.net_position = pyo.Expression(model.buses, rule=lambda m, bus: -m.inflow[bus])
    if not network.flow_based:
        return

    block.constraints = pyo.Set(initialize=network.flow_based)
    block.ptdf = pyo.Param(block.constraints, model.buses, mutable=True, doc="MW of flow for each MW of net position")
    block.ram = pyo.Param(block.constraints, mutable=True, doc="The remaining available margin, in MW")

    @block.Constraint(block.constraints)
    def limit(b: Any, k: str) -> Any:
        """The sum of PTDF times net position is at most the RAM."""
        return sum(b.ptdf[k, bus] * model.net_position[bus] for bus in model.buses) <= b.ram[k]
