"""From a model's standard form to a `Program`, by solving the network's equations for its flows and angles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from ifmarket.compiler import rewriting
from ifmarket.compiler.standard_form import Matrices, StandardForm
from ifmarket.models.data import Array, Auction
from ifmarket.models.program import Program

ROUNDING = 1e-11


@dataclass(frozen=True)
class Elimination:
    """The factors of the equations that define flows and angles, and how the `kept` rows depend on those."""

    factors: Any
    dependence: Any
    by_load: Array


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
        self.is_own_limit = np.array([kind != "position" for kind, _ in form.rows])
        self._last: tuple[bytes, Elimination | None] = b"", None

    def program(self, evaluated: Array, beta: Array, load_shares: Array) -> Program:
        """`evaluated` are the formulas at bids of zero."""
        m = rewriting.limits_as_bounds(self.form.matrices(evaluated), self.count)
        m = rewriting.balances_as_equalities(m, self.count, self.buses)
        m = rewriting.costs_apart(m, beta * self.is_line, self.owner, _padded(self.is_flow, m.columns))
        reduced = rewriting.bounds_as_rows(m, np.flatnonzero(self.is_flow))
        is_out, is_defining = _padded(self.is_flow, m.columns), _padded(self.is_defining, reduced.rows)
        if elimination := self._elimination(reduced, is_out, is_defining):
            m = reduced
        else:  # as in a transport model: the flows stay as columns
            is_out, is_defining = np.zeros(len(m.columns), bool), np.zeros(len(m.rows), bool)

        columns = np.flatnonzero(~is_out & ~_padded(self.is_step, m.columns))
        whole = _dense(m, columns)
        rows = np.flatnonzero(~is_defining)
        matrix, floor, ceiling = whole[rows], m.floor[rows], m.ceiling[rows]
        if elimination:
            solved = elimination.factors.solve(np.column_stack([whole[is_defining], m.floor[is_defining]]))
            change = elimination.dependence @ solved
            matrix, floor, ceiling = matrix - change[:, :-1], floor - change[:, -1], ceiling - change[:, -1]
            matrix[np.abs(matrix) < ROUNDING] = 0
            by_load, flow_factors, flow_offset = (
                elimination.by_load,
                -solved[: self.lines, :-1],
                solved[: self.lines, -1],
            )
        else:
            by_load = np.eye(len(rows), self.buses)
            flow_factors, flow_offset = 1.0 * (self.flows[:, None] == columns), np.zeros(self.lines)

        is_kept = (np.isfinite(floor) | np.isfinite(ceiling)) & ~_padded(self.is_offer, m.rows)[rows]
        if not is_kept.all():
            rows, matrix, floor, ceiling, by_load = (a[is_kept] for a in (rows, matrix, floor, ceiling, by_load))
        direct = whole[rows] * (rows >= self.buses)[:, None]
        is_own_limit = ~m.is_paid[rows] & np.append(self.is_own_limit, [True] * len(m.rows))[rows]
        return Program(
            columns=[m.columns[j] for j in columns.tolist()],
            cost=m.cost[columns],
            slope=m.curvature[columns],
            lower=m.lower[columns],
            upper=m.upper[columns],
            holder=self._holders(direct[is_own_limit]),
            rows=[m.rows[k] for k in rows.tolist()],
            matrix=matrix,
            floor=floor,
            ceiling=ceiling,
            is_paid=m.is_paid[rows],
            direct=direct,
            injection=whole[: self.buses].copy(),
            by_load=by_load,
            hub=by_load @ load_shares,
            flow_factors=flow_factors,
            flow_offset=flow_offset,
            fixed_cost=m.fixed_cost,
        )

    def _elimination(self, m: Matrices, is_out: Array, is_defining: Array) -> Elimination | None:
        """None if the equations do not define the flows. They seldom change, so the last factors are kept."""
        if not is_out.any() or is_out.sum() != is_defining.sum() or (m.floor != m.ceiling)[is_defining].any():
            return None
        entries = is_out[m.column]
        row, column, value = m.row[entries], np.cumsum(is_out)[m.column[entries]] - 1, m.value[entries]
        key, last = row.tobytes() + value.tobytes() + bytes(len(m.rows)), self._last
        if key == last[0]:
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
        self._last = key, (elimination := Elimination(factors, dependence, by_load))
        return elimination

    def _holders(self, limits: Array) -> Array:
        """A column is an owner's if it shares unpaid rows with that owner's units alone, as a reserve does."""
        holder = np.append(np.arange(self.count), np.full(limits.shape[1] - self.count, -1))
        for j in np.flatnonzero(limits[:, self.count :].any(axis=0)) + self.count:
            units = np.flatnonzero(limits[limits[:, j] != 0, : self.count].any(axis=0))
            if len(set(self.owner[units])) == 1:
                holder[j] = units[0]
        return holder


def _padded(marks: Array, items: list[Any]) -> Array:
    return marks if len(marks) == len(items) else np.pad(marks, (0, len(items) - len(marks)))


def _dense(m: Matrices, columns: Array) -> Array:
    position = np.full(len(m.columns), -1)
    position[columns] = np.arange(len(columns))
    entries, matrix = position[m.column] >= 0, np.zeros((len(m.rows), len(columns)))
    matrix[m.row[entries], position[m.column[entries]]] = m.value[entries]
    return matrix
