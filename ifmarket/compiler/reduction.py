"""From a model's standard form to a `Program`, by solving the network's equations for its flows and angles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ifmarket.compiler import rewriting
from ifmarket.compiler.standard_form import Matrices, StandardForm
from ifmarket.models.data import Array, Auction
from ifmarket.models.program import Program

ROUNDING = 1e-11


@dataclass(frozen=True)
class Elimination:
    """The factors of the equations that define flows and angles, and how the other rows depend on those."""

    factors: Any
    dependence: Any
    by_load: Array


@dataclass(frozen=True)
class Shape:
    """A program, and where its parts came from. It serves every period that differs only in bounds and demand.

    `others` are the rows that do not define flows, and `is_kept` marks those of them that the program has.
    """

    program: Program
    columns: Array
    is_defining: Array
    others: Array
    is_kept: Array
    elimination: Elimination | None

    def filled(self, m: Matrices, load_shares: Array) -> Program:
        program, drawn, flows = self.program, 0, self.program.flow_offset
        if self.elimination:
            solved = self.elimination.factors.solve(m.floor[self.is_defining])
            drawn, flows = self.elimination.dependence @ solved, solved[: len(flows)]
        return replace(
            program,
            lower=m.lower[self.columns],
            upper=m.upper[self.columns],
            floor=(m.floor[self.others] - drawn)[self.is_kept],
            ceiling=(m.ceiling[self.others] - drawn)[self.is_kept],
            hub=program.by_load @ load_shares,
            flow_offset=flows,
            fixed_cost=m.fixed_cost,
        )


class Reduction:
    """Step offers are left out: `market/clearing.py` splits a unit's column into its steps."""

    def __init__(self, form: StandardForm, auction: Auction) -> None:
        self.form, network = form, auction.network
        self.count, self.buses, self.lines = len(auction.suppliers), len(network.buses), len(network.lines)
        self.owner = np.unique([auction.owner[i] for i in auction.suppliers], return_inverse=True)[1]
        self.is_line = np.array([i not in auction.steps for i in auction.suppliers])
        self.is_flow = np.array([kind in ("flow", "angle") for kind, _ in form.columns])
        self.flows = np.array([j for j, (kind, _) in enumerate(form.columns) if kind == "flow"], int)
        self.is_step = np.array([kind == "accepted" for kind, _ in form.columns])
        self.is_offer = np.array([kind == "offered" for kind, _ in form.rows])
        self.is_defining = np.array(
            [kind == "kirchhoff" or (kind == "balance" and name not in network.references) for kind, name in form.rows]
        )
        self._last_shape: tuple[bytes, Shape] | None = None
        self._last_elimination: tuple[bytes, Elimination] | None = None

    def program(self, evaluated: Array, beta: Array, load_shares: Array) -> Program:
        """`evaluated` are the formulas at bids of zero."""
        given = self.form.matrices(evaluated)
        m = rewriting.limits_as_bounds(given, self.count)
        is_bounded = np.isfinite(np.concatenate([m.lower, m.upper, m.floor, m.ceiling]))
        key = b"".join(
            part.tobytes() for part in (m.cost, m.curvature, m.value, beta, is_bounded, m.floor == m.ceiling)
        )
        if (last := self._last_shape) and last[0] == key:
            return last[1].filled(m, load_shares)

        m = rewriting.balances_as_equalities(m, self.count, self.buses)
        m = rewriting.costs_apart(m, beta * self.is_line, self.owner, _padded(self.is_flow, m.columns))
        reduced = rewriting.bounds_as_rows(m, np.flatnonzero(self.is_flow))
        # Without an elimination, as in a transport model, the flows stay as columns.
        elimination = self._elimination(reduced)
        m = reduced if elimination else m
        shape = self._shape(m, elimination)
        if (len(m.rows), len(m.columns)) == (len(given.rows), len(given.columns)):
            self._last_shape = key, shape
        return shape.filled(m, load_shares)

    def _shape(self, m: Matrices, elimination: Elimination | None) -> Shape:
        is_out = _padded(self.is_flow, m.columns) & bool(elimination)
        is_defining = _padded(self.is_defining, m.rows) & bool(elimination)
        columns, others = np.flatnonzero(~is_out & ~_padded(self.is_step, m.columns)), np.flatnonzero(~is_defining)
        is_kept = ((np.isfinite(m.floor) | np.isfinite(m.ceiling)) & ~_padded(self.is_offer, m.rows))[others]
        whole, rows = _dense(m, columns), others[is_kept]
        matrix, direct = whole[rows], whole[rows] * (rows >= self.buses)[:, None]
        if elimination:
            solved = elimination.factors.solve(whole[is_defining])
            matrix -= (elimination.dependence @ solved)[is_kept]
            matrix[np.abs(matrix) < ROUNDING] = 0
            by_load, flow_factors = elimination.by_load[is_kept], -solved[: self.lines]
        else:
            by_load, flow_factors = np.eye(len(rows), self.buses), 1.0 * (self.flows[:, None] == columns)
        keys = [m.rows[k] for k in rows.tolist()]
        is_limit = ~m.is_paid[rows] & [kind != "position" for kind, _ in keys]
        blank = np.zeros(0)
        program = Program(
            columns=[m.columns[j] for j in columns.tolist()],
            cost=m.cost[columns],
            slope=m.curvature[columns],
            lower=blank,
            upper=blank,
            holder=self._holders(direct[is_limit]),
            rows=keys,
            matrix=matrix,
            floor=blank,
            ceiling=blank,
            is_paid=m.is_paid[rows],
            direct=direct,
            injection=whole[: self.buses].copy(),
            by_load=by_load,
            hub=blank,
            flow_factors=flow_factors,
            flow_offset=np.zeros(self.lines),
            fixed_cost=0.0,
        )
        return Shape(program, columns, is_defining, others, is_kept, elimination)

    def _elimination(self, m: Matrices) -> Elimination | None:
        """None if the equations do not define the flows. They seldom change, so the last factors are kept."""
        is_out, is_defining = _padded(self.is_flow, m.columns), _padded(self.is_defining, m.rows)
        if not is_out.any() or is_out.sum() != is_defining.sum() or (m.floor != m.ceiling)[is_defining].any():
            return None
        entries = is_out[m.column]
        row, column, value = m.row[entries], np.cumsum(is_out)[m.column[entries]] - 1, m.value[entries]
        key = row.tobytes() + value.tobytes() + bytes(len(m.rows))
        if (last := self._last_elimination) and last[0] == key:
            return last[1]
        matrix = coo_array((value, (row, column)), (len(m.rows), is_out.sum())).tocsr()
        try:
            factors = splu(matrix[is_defining].tocsc())
        except RuntimeError:
            return None
        dependence, at_bus = matrix[~is_defining], np.arange(self.buses)
        solved = factors.solve(1.0 * (np.flatnonzero(is_defining)[:, None] == at_bus))
        by_load = (np.flatnonzero(~is_defining)[:, None] == at_bus) - dependence @ solved
        by_load[np.abs(by_load) < ROUNDING] = 0
        elimination = Elimination(factors, dependence, by_load)
        self._last_elimination = key, elimination
        return elimination

    def _holders(self, limits: Array) -> Array:
        """A column is an owner's if unpaid rows tie it to that owner's units alone, as they do a reserve."""
        holder = np.append(np.arange(self.count), np.full(limits.shape[1] - self.count, -1))
        is_in = limits[:, self.count :] != 0
        if not is_in.any():
            return holder
        groups, group = connected_components(coo_array(is_in.T @ is_in), directed=False)
        for columns in (group == number for number in range(groups)):
            units = np.flatnonzero(limits[is_in[:, columns].any(axis=1), : self.count].any(axis=0))
            if len(set(self.owner[units])) == 1:
                holder[self.count + np.flatnonzero(columns)] = units[0]
        return holder


def _padded(marks: Array, items: list[Any]) -> Array:
    return marks if len(marks) == len(items) else np.pad(marks, (0, len(items) - len(marks)))


def _dense(m: Matrices, columns: Array) -> Array:
    position = np.full(len(m.columns), -1)
    position[columns] = np.arange(len(columns))
    entries, matrix = position[m.column] >= 0, np.zeros((len(m.rows), len(columns)))
    matrix[m.row[entries], position[m.column[entries]]] = m.value[entries]
    return matrix
