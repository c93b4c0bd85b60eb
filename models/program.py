"""The clearing model in matrix form, with flows eliminated. The optimality conditions are written from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifmarket.models.data import Array, Auction

Key = tuple[str, str]


@dataclass(frozen=True)
class Program:
    """Minimise sum(alpha x + slope x^2 / 2) with lower <= x <= upper and floor <= matrix @ x <= ceiling.

    The columns are each supplier's dispatch, then DC transfers and demand relief, whose alpha is zero. The rows
    are a balance for each connected part, then every line, then the rows that extensions added. With duals y,
    a column is paid `matrix.T @ y` and the bus prices are `by_load.T @ y`.
    """

    columns: Sequence[Key]
    slope: Array
    lower: Array
    upper: Array
    rows: Sequence[Key]
    matrix: Array
    floor: Array
    ceiling: Array
    by_load: Array
    hub: Array
    flow_offset: Array

    def rows_of(self, kind: str) -> Array:
        return np.array([k for k, row in enumerate(self.rows) if row[0] == kind], int)

    def unit_prices(self, y: Array) -> Array:
        """What each column is paid. An owner's markup is not part of that."""
        return (y * [kind != "position" for kind, _ in self.rows]) @ self.matrix

    def flows(self, x: Array) -> Array:
        return self.matrix[self.rows_of("line")] @ x + self.flow_offset


def program_of(auction: Auction) -> Program:
    network = auction.network
    load = np.array([auction.load[bus] for bus in network.buses])
    shares = np.array([auction.load_shares[bus] for bus in network.buses])
    columns, slope, lower, upper, injection = _columns(auction, shares)

    parts = np.arange(len(network.references))
    rows = [("balance", network.buses[k]) for k in network.references] + [("line", name) for name in network.lines]
    by_load = np.vstack([network.part == parts[:, None], network.shift_factors])
    floor = np.concatenate([0.0 * parts, -network.limits - network.loop_flows])
    ceiling = np.concatenate([0.0 * parts, network.limits - network.loop_flows])
    matrix = by_load @ injection

    if auction.extensions:
        from ifmarket.models.clearing import clearing_model  # Pyomo is slow to import, and only extensions need it

        added = clearing_model(auction, {}).added
        direct = np.array([[row.terms.get(key, 0.0) for key in columns] for row in added]).reshape(-1, len(columns))
        on_flows = np.array([[row.terms.get(("flow", name), 0.0) for name in network.lines] for row in added])
        on_flows = on_flows.reshape(len(added), len(network.lines))
        rows += [("added", row.constraint.name) for row in added]
        by_load = np.vstack([by_load, on_flows @ network.shift_factors])
        matrix = np.vstack([matrix, direct + on_flows @ network.shift_factors @ injection])
        floor = np.append(floor, [row.lower for row in added] - on_flows @ network.loop_flows)
        ceiling = np.append(ceiling, [row.upper for row in added] - on_flows @ network.loop_flows)

    for owner in auction.impact:
        own = [kind == "dispatch" and auction.owner[name] == owner for kind, name in columns]
        rows.append(("position", owner))
        matrix = np.vstack([matrix, np.array(own, float) - [key == ("net_output", owner) for key in columns]])
        by_load = np.vstack([by_load, 0 * load])
        floor, ceiling = np.append(floor, auction.contracts[owner]), np.append(ceiling, auction.contracts[owner])

    drawn = by_load @ load
    offset = network.loop_flows - network.shift_factors @ load
    matrix[np.abs(matrix) < 1e-11] = 0
    return Program(
        columns, slope, lower, upper, rows, matrix, floor + drawn, ceiling + drawn, by_load, by_load @ shares, offset
    )


def _columns(auction: Auction, shares: Array) -> tuple[list[Key], Array, Array, Array, Array]:
    """Each column's name, slope and limits, and the power that one unit of it puts in at each bus."""
    network = auction.network
    columns = [("dispatch", i) for i in auction.beta] + [("transfer", k) for k in network.links]
    data = [(auction.beta[i], auction.p_min[i], auction.p_max[i]) for i in auction.beta]
    data += [(0.0, link.p_min, link.p_max) for link in network.links.values()]
    injection = np.zeros((len(network.buses), len(columns)))
    injection[[network.position[auction.bus[i]] for i in auction.beta], range(len(auction.beta))] = 1
    for k, link in enumerate(network.links.values(), len(auction.beta)):
        injection[[network.position[link.start], network.position[link.end]], k] = -1, 1 - link.loss
    if auction.demand_slope:
        columns.append(("relief", "demand"))
        data.append((1 / auction.demand_slope, -np.inf, np.inf))
        injection = np.column_stack([injection, shares])
    for owner, impact in auction.impact.items():
        columns.append(("net_output", owner))
        data.append((impact, -np.inf, np.inf))
        injection = np.column_stack([injection, 0 * shares])
    slope, lower, upper = np.array(data, float).T
    return columns, slope, lower, upper, injection
