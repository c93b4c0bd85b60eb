"""The DC network, as a block of the clearing model."""

from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Network


def add_network(model: Any, network: Network, most_power: float) -> None:
    """Add `flow` on lines, `transfer` on DC links and `inflow`, the net power that reaches each bus over them."""
    lines, links = network.lines, network.links
    model.lines = pyo.Set(initialize=list(lines))
    model.links = pyo.Set(initialize=list(links))
    model.flow = pyo.Var(model.lines)
    model.transfer = pyo.Var(model.links, bounds=lambda _, k: (links[k].p_min, links[k].p_max))

    inflow: dict[str, Any] = dict.fromkeys(network.buses, 0)
    for k, line in lines.items():
        inflow[line.start] -= model.flow[k]
        inflow[line.end] += model.flow[k]
    for k, link in links.items():
        inflow[link.start] -= model.transfer[k]
        inflow[link.end] += (1 - link.loss) * model.transfer[k]
    model.inflow = pyo.Expression(model.buses, initialize=inflow)
    if not lines:
        return

    # No angle can reach this bound. It is there because HiGHS's QP solver fails on free angles.
    widest = 1 + sum(abs(line.reactance) * min(line.limit, most_power) + abs(line.shift) for line in lines.values())
    references = {network.buses[k] for k in network.references}
    model.network = block = pyo.Block()
    block.angle = pyo.Var(model.buses, bounds=lambda _, bus: (0, 0) if bus in references else (-widest, widest))

    @block.Constraint(model.lines)
    def kirchhoff(b: Any, k: str) -> Any:
        """Flow follows the difference in angle."""
        line = lines[k]
        return line.reactance * model.flow[k] == b.angle[line.start] - b.angle[line.end] - line.shift

    @block.Constraint([k for k, line in lines.items() if line.limit < float("inf")])
    def limit(b: Any, k: str) -> Any:
        """Its dual is the line's shadow price."""
        return -lines[k].limit, model.flow[k], lines[k].limit
