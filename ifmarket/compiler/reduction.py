"""From a model's standard form to a `SparseProgram`, by factorising the equations that define flows and angles."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ifmarket.compiler import rewriting
from ifmarket.compiler.sparse_program import Shape, SparseProgram, Terms
from ifmarket.compiler.standard_form import Matrices, StandardForm
from ifmarket.models.data import Array, Auction


class Reduction:
    """Eliminates flows, angles and zones' exports from a model, which leaves the line limits in PTDF form.

    Step offers are left out: `market/offered.py` splits a unit's column into its steps.
    """

    def __init__(self, form: StandardForm, auction: Auction) -> None:
        self.form, network = form, auction.network
        self.count, self.buses = len(auction.suppliers), len(network.buses)
        self.owner = np.unique([auction.owner[i] for i in auction.suppliers], return_inverse=True)[1]
        self.has_linear_bid = np.array([i not in auction.steps for i in auction.suppliers])
        self.flows = np.array([j for j, (kind, _) in enumerate(form.columns) if kind == "flow"], int)
        self.is_step = np.array([kind == "accepted" for kind, _ in form.columns])
        self.is_offer = np.array([kind == "offered" for kind, _ in form.rows])
        # Nothing defines the flow around a loop without reactance, so one line of each stays a column.
        self.is_flow = np.array(
            [
                kind in ("angle", "export") or (kind == "flow" and name not in network.free_lines)
                for kind, name in form.columns
            ]
        )
        left_out = {"kirchhoff": network.free_lines, "balance": network.references, "exchange": set[str]()}
        self.is_defining = np.array([kind in left_out and name not in left_out[kind] for kind, name in form.rows])
        self._last_shape: tuple[bytes, Shape] | None = None
        self._last_factors: tuple[bytes, Any] | None = None

    def program(self, evaluated: Array, beta: Array, load_shares: Array) -> SparseProgram:
        """One period's program. `evaluated` holds the values of the model's formulas at bids of zero."""
        given = self.form.matrices(evaluated)
        m = rewriting.limits_as_bounds(given, self.count)
        is_bounded = np.isfinite(np.concatenate([m.lower, m.upper, m.floor, m.ceiling]))
        key = b"".join(
            part.tobytes() for part in (m.cost, m.curvature, m.value, beta, is_bounded, m.floor == m.ceiling)
        )
        if self._last_shape and self._last_shape[0] == key:
            return _filled(self._last_shape[1], m, load_shares)

        m = rewriting.balances_as_equalities(m, self.count, self.buses)
        m = rewriting.separate_costs(m, beta * self.has_linear_bid, self.owner, _padded(self.is_flow, m.columns))
        reduced = rewriting.bounds_as_rows(m, np.flatnonzero(self.is_flow))
        # Without factors, as in a transport model, the flows stay as columns.
        factors = self._factors(reduced)
        m = reduced if factors else m
        shape = self._shape(m, factors)
        if (len(m.rows), len(m.columns)) == (len(given.rows), len(given.columns)):
            self._last_shape = key, shape
        return _filled(shape, m, load_shares)

    def _shape(self, m: Matrices, factors: Any) -> Shape:
        is_eliminated = _padded(self.is_flow, m.columns) & bool(factors)
        is_defining = _padded(self.is_defining, m.rows) & bool(factors)
        columns, eliminated = (
            np.flatnonzero(~is_eliminated & ~_padded(self.is_step, m.columns)),
            np.flatnonzero(is_eliminated),
        )
        is_bounded = np.isfinite(m.floor) | np.isfinite(m.ceiling)
        rows, matrix = np.flatnonzero(is_bounded & ~is_defining & ~_padded(self.is_offer, m.rows)), m.matrix()
        terms = Terms(matrix[:, columns], matrix[:, eliminated], rows, np.flatnonzero(is_defining), factors, self.buses)
        keys, place = [m.rows[k] for k in rows.tolist()], np.zeros(len(m.columns), int)
        place[np.append(eliminated, columns)] = np.arange(len(eliminated) + len(columns))
        is_limit = ~m.is_paid[rows] & [kind != "position" for kind, _ in keys]
        return Shape(
            columns=[m.columns[j] for j in columns.tolist()],
            cost=m.cost[columns],
            slope=m.curvature[columns],
            holder=self._holders(terms.direct[is_limit].toarray()),
            rows=keys,
            is_paid=m.is_paid[rows],
            terms=terms,
            source=columns,
            solved=[m.columns[j] for j in eliminated.tolist()],
            flows=place[self.flows],
        )

    def _factors(self, m: Matrices) -> Any:
        """The LU factors of the equations that define flows and angles, or None if those have no unique solution.

        The equations seldom change, so the last factors are kept.
        """
        is_eliminated, is_defining = _padded(self.is_flow, m.columns), _padded(self.is_defining, m.rows)
        if (
            not is_eliminated.any()
            or is_eliminated.sum() != is_defining.sum()
            or (m.floor != m.ceiling)[is_defining].any()
        ):
            return None
        system = m.matrix()[is_defining][:, is_eliminated].tocsc()
        key = system.indices.tobytes() + system.data.tobytes()
        if not self._last_factors or self._last_factors[0] != key:
            try:
                self._last_factors = key, splu(system)
            except RuntimeError:
                return None
        return self._last_factors[1]

    def _holders(self, limits: Array) -> Array:
        """For each column, a unit of the owner that earns its profit, or -1.

        An added column, such as a reserve, is an owner's if unpaid rows tie it to that owner's units alone.
        """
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


def _filled(shape: Shape, m: Matrices, load_shares: Array) -> SparseProgram:
    terms, shares = shape.terms, np.zeros(len(m.rows))
    shares[: len(load_shares)] = load_shares
    base_flows = terms.solved(m.floor[terms.defining])
    base_levels = terms.dependence @ base_flows
    return SparseProgram(
        shape=shape,
        lower=m.lower[shape.source],
        upper=m.upper[shape.source],
        floor=m.floor[terms.kept] - base_levels,
        ceiling=m.ceiling[terms.kept] - base_levels,
        hub=terms.reduced(shares),
        base_flows=base_flows,
        fixed_cost=m.fixed_cost,
    )


def _padded(marks: Array, items: list[Any]) -> Array:
    return marks if len(marks) == len(items) else np.pad(marks, (0, len(items) - len(marks)))
