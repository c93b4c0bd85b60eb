"""Clearing any market: in closed form, or through the Pyomo model when a solver is named."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ifmarket.errors import InfeasibleError, InputError, SolveError, listing
from ifmarket.inputs.periods import label
from ifmarket.market.constrained import from_active_set, least_violation, solve_program
from ifmarket.market.pool import clear_pool, share_ties
from ifmarket.market.state import Market, Outcome, outcome_of
from ifmarket.models.data import Array
from ifmarket.models.program import Program
from ifmarket.parallel import each
from ifmarket.solvers.catalog import Solver

BATCH = 24


@dataclass(frozen=True)
class Pieces:
    """Bid curves in pieces: a line is one piece, a step offer several flat ones. `unit` says whose each piece is."""

    unit: Array
    alpha: Array
    beta: Array
    lower: Array
    upper: Array

    @classmethod
    def of_lines(cls, market: Market, bids: Array) -> "Pieces":
        return cls(np.arange(len(market.units)), bids, market.beta, market.lower, market.upper)

    def take(self, rows: Any) -> "Pieces":
        return replace(self, alpha=self.alpha[rows], lower=self.lower[rows], upper=self.upper[rows])

    def with_units(self, others: "Pieces", units: Array) -> "Pieces":
        """These pieces, but for the marked units, whose pieces are those of `others`."""
        kept, taken = ~units[self.unit], units[others.unit]
        order = np.argsort(np.append(self.unit[kept], others.unit[taken]), kind="stable")
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return Pieces(*(np.concatenate([a[..., kept], b[..., taken]], axis=-1)[..., order] for a, b in pairs))

    def totals(self, values: Array) -> Array:
        """Sums over each unit's pieces. Every unit has at least one, and its pieces lie together."""
        starts = np.flatnonzero(np.diff(self.unit, prepend=-1))
        return values if len(starts) == len(self.unit) else np.add.reduceat(values, starts, axis=-1)

    def steps(self, units: Sequence[str], t: int) -> dict[str, list[tuple[float, float]]]:
        """Period t's step offers, as the clearing model takes them."""
        stepped = np.flatnonzero(np.bincount(self.unit) > 1).tolist()
        pairs = np.column_stack([self.alpha[t], self.upper[t]])
        return {units[i]: list(map(tuple, pairs[self.unit == i].tolist())) for i in stepped}

    def cost(self, dispatch: Array) -> Array:
        """The area under the curves, up to each unit's dispatch."""
        taken = self.spread(dispatch)
        return ((self.alpha + self.beta / 2 * taken) * taken).sum(axis=1)

    @property
    def is_step(self) -> Array:
        return (np.bincount(self.unit) > 1)[self.unit]

    def starts(self) -> Array:
        """The MW of its unit's curve at which each step begins."""
        size = np.where(self.is_step, self.upper, 0)
        before = np.cumsum(size, axis=1) - size
        return before - before[:, np.searchsorted(self.unit, self.unit)]

    def supply_at(self, unit_price: Array) -> Array:
        """What each unit offers at these prices."""
        gain = unit_price[:, self.unit] - self.alpha
        wanted = np.where(self.beta > 0, gain / np.where(self.beta > 0, self.beta, 1), np.where(gain >= 0, np.inf, 0))
        return self.totals(np.where(np.isnan(gain), np.nan, np.clip(wanted, self.lower, self.upper)))

    def spread(self, dispatch: Array) -> Array:
        """Each unit's dispatch laid over its pieces, cheapest first."""
        if not self.is_step.any():
            return dispatch
        whole = dispatch[:, self.unit]
        return np.where(self.is_step, np.clip(whole - self.starts(), 0, self.upper), whole)


def clear_market(
    market: Market,
    bids: Array | Pieces,
    solver: Solver | None = None,
    executor: Executor | None = None,
    near: Outcome | None = None,
) -> Outcome:
    """Clear every period. `near` is an outcome for similar bids, which spares a network most of the work."""
    pieces = bids if isinstance(bids, Pieces) else Pieces.of_lines(market, bids)
    if solver is None and market.is_pool:
        pieces = _with_markups(market, pieces)
        price, taken = clear_pool(
            pieces.alpha, pieces.beta, pieces.lower, pieces.upper, market.demand, market.demand_slope
        )
        dispatch = pieces.totals(taken)
        return Outcome(price, dispatch, np.broadcast_to(price[:, None], dispatch.shape))
    guesses = [x for x, _ in near.solutions] if near else [None] * len(market)
    batches = [slice(start, start + BATCH) for start in range(0, len(market), BATCH)]
    tasks = [(market.take(rows), pieces.take(rows), guesses[rows]) for rows in batches]
    parts = list(each(partial(_clear_batch, solver), tasks, executor))
    price, dispatch, paid = map(np.concatenate, zip(*((p.price, p.dispatch, p.unit_price) for p in parts), strict=True))
    return Outcome(price, dispatch, paid, [solution for part in parts for solution in part.solutions])


def _with_markups(market: Market, pieces: Pieces) -> Pieces:
    """At one price an owner fills its flat steps cheapest first, so its impact tilts each of them into a line."""
    if not market.impact:
        return pieces
    alpha, beta = pieces.alpha.copy(), pieces.beta.copy()
    for o in np.flatnonzero(market.impacts):
        own = market.owner[pieces.unit] == o
        lower, order = pieces.lower[:, own], np.argsort(alpha[:, own], axis=1, kind="stable")
        free = np.take_along_axis(pieces.upper[:, own] - lower, order, axis=1)
        cheaper = np.take_along_axis(np.cumsum(free, axis=1) - free, np.argsort(order, axis=1), axis=1)
        others = cheaper + lower.sum(axis=1, keepdims=True) - lower
        alpha[:, own] += market.impacts[o] * (others - market.contracts[:, [o]])
        beta[own] = market.impacts[o]
    return replace(pieces, alpha=alpha, beta=beta)


def _clear_batch(solver: Solver | None, task: tuple[Market, Pieces, Sequence[Any]]) -> Outcome:
    market, pieces, guesses = task
    programs, solutions = [market.program(t) for t in range(len(market))], []
    count = len(pieces.unit)
    for t, program in enumerate(programs):
        pieced = _with_pieces(program, pieces, t)
        if solver is None:
            solution = solve_program(pieced, pieces.alpha[t], guesses[t])
        else:
            solution = _through_model(market, pieces, pieced, t, solver)
        if solution is None:
            raise InputError(f"Period {label(market.periods[t])} cannot be served: {_explain(pieced)}.")
        x, y = solution
        solutions.append((np.concatenate([pieces.totals(x[:count]), x[count:]]), y))
    return outcome_of(market, programs, solutions)


def _with_pieces(program: Program, pieces: Pieces, t: int) -> Program:
    """The program with a column for each piece in place of each unit."""
    others = np.arange(pieces.unit[-1] + 1, len(program.columns))
    source = np.concatenate([pieces.unit, others])
    return replace(
        program,
        columns=[program.columns[j] for j in source],
        slope=np.concatenate([pieces.beta, program.slope[others]]),
        lower=np.concatenate([pieces.lower[t], program.lower[others]]),
        upper=np.concatenate([pieces.upper[t], program.upper[others]]),
        matrix=program.matrix[:, source],
    )


def build_clearing(market: Market, pieces: Pieces, t: int) -> Any:
    from ifmarket.models.clearing import clearing_model

    bids = {market.units[i]: alpha for i, alpha in zip(pieces.unit, pieces.alpha[t].tolist(), strict=True)}
    return clearing_model(market.auction(t), bids, pieces.steps(market.units, t))


def _through_model(
    market: Market, pieces: Pieces, program: Program, t: int, solver: Solver
) -> tuple[Array, Array] | None:
    from ifmarket.solvers.gateway import solve

    model = build_clearing(market, pieces, t)
    try:
        solve(model, solver)
    except InfeasibleError:
        return None
    taken = pieces.take([t]).spread(np.array([[v.value or 0.0 for v in model.dispatch.values()]]))[0]
    others = [v.value for v in model.transfer.values()] + [model.relief.value] * bool(market.demand_slope)
    others += [v.value for v in model.net_output.values()]
    x, alpha = np.concatenate([taken, others]), np.pad(pieces.alpha[t], (0, len(others)))
    y = _row_duals(model, program) if len(model.dual) else None

    # Solvers stop within a tolerance, and SCIP gives no duals. The constraints that bind at their answer fix both.
    for tolerance in (1e-6, 1e-4) if y is None or (program.slope > 0).all() else ():
        if exact := from_active_set(program, alpha, x, tolerance=tolerance):
            x, y = exact
            break
    if market.is_pool and not market.impact:
        return _by_the_rules(program, alpha, x, y)
    if y is None:
        raise SolveError(f"{solver.label} gives no duals, and period {label(market.periods[t])}'s prices need them.")
    return x, y


def _row_duals(model: Any, program: Program) -> Array:
    """The model's duals, in the order of the program's rows."""
    limits = model.network.limit if model.lines else {}
    constraints = {("line", name): limits[name] for name in limits}
    constraints |= {("balance", bus): model.balance[bus] for bus in model.buses}
    constraints |= {("position", owner): row for owner, row in model.position.items()}
    constraints |= {("added", row.constraint.name): row.constraint for row in model.added}
    return np.array([model.dual.get(constraints[row], 0.0) if row in constraints else 0.0 for row in program.rows])


def _by_the_rules(program: Program, alpha: Array, x: Array, y: Array | None) -> tuple[Array, Array]:
    """Solvers differ on ties and on demand that ends on a step, so apply the rules of `pool` to their answer."""
    near = 1e-6 * (1 + np.abs(x))
    offered, is_taken = alpha + program.slope * x, x > program.lower + near
    if y is None or not np.any(is_taken & (x < program.upper - near)):
        movable = offered[program.upper > program.lower]
        y = np.array([offered[is_taken].max() if is_taken.any() else min(movable, default=alpha.min())])
    is_tied = (program.slope == 0) & np.isclose(alpha, y[0], rtol=1e-9, atol=1e-7)
    return share_ties(x[None], is_tied[None], program.lower[None], program.upper[None], program.floor)[0], y


def _explain(program: Program) -> str:
    faults = []
    for (kind, name), amount in zip(program.rows, least_violation(program), strict=True):
        if abs(amount) <= 1e-6:
            continue
        if kind == "balance":
            fault = "is short of supply" if amount > 0 else "has minimum loads above demand"
            faults.append(f"the part of the network around bus {name} {fault} by {abs(amount):,.6g} MW")
        elif kind == "line":
            faults.append(f"line {name} would be over its limit by {abs(amount):,.6g} MW")
        else:
            faults.append(f'constraint "{name}" would be broken by {abs(amount):,.6g}')
    return listing(faults)
