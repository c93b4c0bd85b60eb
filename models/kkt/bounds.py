"""The bounds that big-M needs, derived from the data. They follow the data when a built model's Params are changed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ifmarket.errors import UnsupportedModelError
from ifmarket.models.data import Array
from ifmarket.models.program import BiddingGame, Program

MARKET_PARAMS = frozenset({"beta", "p_min", "p_max", "demand", "line_limit"})


@dataclass(frozen=True)
class Condition:
    """One side of a row, or one bound of a column that is no supplier's: `terms @ x >= bound`, or `==`.

    `unpaid` is the part of the terms that enters no price. `most_gap` is the most by which it can be slack, and
    `size` the most by which one MW moves it. In a built model, a line's `bound` is an expression in its limit.
    """

    terms: dict[int, float]
    unpaid: dict[int, float]
    bound: Any
    is_equality: bool
    can_bind: bool
    most_gap: float
    size: float


@dataclass(frozen=True)
class Bounds:
    """`conditions` are all but the market's balance. Duals have no general bound, unless it `is_proven`.

    `is_guess` marks the lower and the upper bounds that nothing implies. The price lies between `least_price` and
    `price`, and at most so far `below` or `above` each supplier's bid curve.
    """

    conditions: dict[str, Condition]
    lower: Array
    upper: Array
    is_guess: Array
    least_price: float
    price: float
    below: Array
    above: Array
    power: float
    markup: float
    is_proven: bool


def derive_bounds(program: Program, count: int, intercepts: Iterable[float], sold: float, big_m_scale: float) -> Bounds:
    """Bounds that hold for any bids among the `intercepts`, for `count` suppliers that have `sold` so much forward.

    Where they are not proven, prices may lie `big_m_scale` times as far out as at a single price.
    """
    beta, p_min, p_max = program.slope[:count], program.lower[:count], program.upper[:count]
    demand, slope = program.floor[0], (1 / program.slope[program.columns_of("relief")]).sum()
    alphas = [*intercepts, *program.cost[program.cost != 0]]
    least, most = min(alphas), max(alphas)
    is_sum = bool((program.matrix[0] == 1).all())
    is_proven = is_sum and len(program.rows) == 1 and len(program.columns) == count + bool(slope)

    # Once the price is outside the range of bids, all output moves one way, so the balance limits each unit.
    finite = np.abs(np.concatenate([p_min[np.isfinite(p_min)], p_max[np.isfinite(p_max)]]))
    volume = abs(demand) + finite.sum() + slope * max(abs(least), abs(most))
    low = least + min(0, np.min(beta * np.maximum(p_min, -volume)))
    high = most + max(0, np.max(beta * np.minimum(p_max, volume)))
    if slope:
        low, high = min(low, (demand - p_min.sum()) / slope), max(high, (demand - p_max.sum()) / slope)
    scale = 1.0 if is_proven else big_m_scale
    price = scale * max(abs(low), abs(high), high - low)

    # A unit's slope limits its output at such prices. Other columns may be in any unit, so they go by their rows.
    lower, upper = program.lower.copy(), program.upper.copy()
    follows_price = np.append(np.arange(count), program.columns_of("relief")).astype(int)
    furthest = np.divide(2 * price, program.slope, out=np.full(len(lower), scale * volume), where=program.slope > 0)
    lower[follows_price] = np.where(np.isfinite(lower), lower, -furthest)[follows_price]
    upper[follows_price] = np.where(np.isfinite(upper), upper, furthest)[follows_price]
    _bound_by_rows(program, lower, upper)
    is_guess = np.isinf([lower, upper])
    guess = scale * max(volume, _largest_level(program, lower, upper))
    lower, upper = np.where(is_guess[0], -guess, lower), np.where(is_guess[1], guess, upper)
    if is_sum and np.isfinite(program.lower).all():
        upper = np.minimum(upper, np.maximum(lower, demand - lower.sum() + lower) + 1)
    power = np.maximum(-lower, upper).sum() + sold
    markup = 2 * price + scale * program.slope.max() * power
    conditions = _conditions(program, count, lower, upper)

    # With one price for all, a unit's rent is at most the distance from its bid curve to the far end of the prices.
    least_price, below, above = -price, np.full(count, 2 * price), np.full(count, 2 * price)
    if is_proven:
        least_price = low
        below = np.clip(most + beta * lower[:count] - low, 0, below)
        above = np.clip(price - least - beta * upper[:count], 0, above)
    return Bounds(
        conditions, lower, upper, is_guess, least_price, price, below, above, scale * power, markup, is_proven
    )


def line_limits(program: Program) -> dict[str, float]:
    """Each line's limit. Its row is moved by the flow that loads cause, but stays twice the limit wide."""
    widths = {program.rows[k][1]: program.ceiling[k] - program.floor[k] for k in program.rows_of("line")}
    return {line: float(width / 2) for line, width in widths.items() if np.isfinite(width)}


def _bound_by_rows(program: Program, lower: Array, upper: Array) -> None:
    """Fill in the infinite bounds that one row and the other columns' bounds imply, until no more can be."""
    remaining = -1
    while (is_open := np.isinf(lower) | np.isinf(upper)).any() and remaining != np.isinf([lower, upper]).sum():
        remaining = np.isinf([lower, upper]).sum()
        for j in np.flatnonzero(is_open):
            ends = [-np.inf], [np.inf]
            for k in np.flatnonzero(program.matrix[:, j]):
                row = program.matrix[k]
                others = np.setdiff1d(np.flatnonzero(row), j)
                least, most = np.sort(row[others] * [lower[others], upper[others]], axis=0).sum(axis=1)
                implied = np.array([program.floor[k] - most, program.ceiling[k] - least]) / row[j]
                for end, value in zip(ends, implied if row[j] > 0 else implied[::-1], strict=True):
                    end.append(value)
            lower[j] = lower[j] if np.isfinite(lower[j]) else max(ends[0]) - 1
            upper[j] = upper[j] if np.isfinite(upper[j]) else min(ends[1]) + 1


def _largest_level(program: Program, lower: Array, upper: Array) -> float:
    """The most that an unbounded column would need, to offset all else in one of its rows."""
    sizes, matrix = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0), np.abs(program.matrix)
    levels = matrix @ sizes + np.nan_to_num(np.abs([program.floor, program.ceiling]), posinf=0).max(axis=0)
    row, column = np.nonzero(matrix * np.isinf(upper - lower))
    return float((levels[row] / matrix[row, column]).max(initial=0))


def _mw_in_each(program: Program, count: int) -> Array:
    """How many MW of dispatch one unit of each column may stand for, if that is more than one."""
    on_dispatch = np.abs(program.matrix[:, :count]).max(axis=1, keepdims=True)
    ratios = np.divide(np.abs(program.matrix), on_dispatch, out=np.zeros(program.matrix.shape), where=on_dispatch > 0)
    return ratios.max(axis=0, initial=1)


def _conditions(program: Program, count: int, lower: Array, upper: Array) -> dict[str, Condition]:
    conditions, mw = {}, _mw_in_each(program, count)

    def add(name: str, row: Array, unpaid: Array, floor: float, ceiling: float) -> None:
        is_equality, size = bool(floor == ceiling), float(np.abs(row / mw).max())
        sides = {"": (1, floor)} if is_equality else {" min": (1, floor), " max": (-1, -ceiling)}
        for side, (sign, bound) in sides.items():
            if np.isfinite(bound) and row.any():
                least, most = (s * _highest(program, s * sign * row, lower, upper) for s in (-1, 1))
                terms, can_bind = _terms(sign * row), is_equality or least < bound + 1e-7
                conditions[name + side] = Condition(
                    terms, _terms(sign * unpaid), float(bound), is_equality, can_bind, max(most - bound, 0), size
                )

    for k, (kind, name) in list(enumerate(program.rows))[1:]:
        add(f"{kind} {name}", program.matrix[k], program.unpaid[k], program.floor[k], program.ceiling[k])
    for j, (kind, name) in list(enumerate(program.columns))[count:]:
        row = 1.0 * (np.arange(len(lower)) == j)
        add(f"{kind} variable {name}", row, row, program.lower[j], program.upper[j])
    return conditions


def _terms(row: Array) -> dict[int, float]:
    return {int(j): float(row[j]) for j in np.flatnonzero(row)}


def _highest(program: Program, row: Array, lower: Array, upper: Array) -> float:
    """An upper bound on `row @ x` from the limits and the balance, by duality."""
    multipliers = np.append(row, 0)
    reduced = row - multipliers[:, None] * program.matrix[0]
    return float(np.min(multipliers * program.floor[0] + np.maximum(reduced * lower, reduced * upper).sum(axis=1)))


class BigM:
    """The bounds as mutable Params of a model. The solver gateway calls `update` before each solve."""

    def __init__(self, model: Any, game: BiddingGame, big_m_scale: float) -> None:
        self.game, self.big_m_scale, self.data = game, big_m_scale, _data_of(model)
        bounds = self._derived(model)
        self.conditions = _conditions_in(model, game, bounds)
        self.is_proven, self.is_guess = bounds.is_proven, bounds.is_guess
        model.bounds = block = pyo.Block()
        block.least_price, block.price, block.power, block.markup = (pyo.Param(mutable=True) for _ in range(4))
        block.below, block.above = (pyo.Param(game.suppliers, mutable=True) for _ in range(2))
        block.lower, block.upper = (pyo.Param(range(len(bounds.lower)), mutable=True) for _ in range(2))
        block.gap = pyo.Param(list(self.conditions), mutable=True)
        self.block, self.price, self.power, self.markup = block, block.price, block.power, block.markup
        self.rent = 2 * block.price
        self._store(bounds)

    def of_price(self) -> tuple[Any, Any]:
        return self.block.least_price, self.block.price

    def of_below(self, i: str) -> tuple[Any, Any]:
        return 0, self.block.below[i]

    def of_above(self, i: str) -> tuple[Any, Any]:
        return 0, self.block.above[i]

    def of_column(self, j: int) -> tuple[Any, Any]:
        return self.block.lower[j], self.block.upper[j]

    def of_dispatch(self, i: str) -> tuple[Any, Any]:
        return self.of_column(self.game.suppliers.index(i))

    def of_response(self, i: str) -> tuple[Any, Any]:
        return (0, 0) if self._is_fixed(i) else (-self.power, self.power)

    def _is_fixed(self, i: str) -> bool:
        j = self.game.suppliers.index(i)
        return bool(self.game.program.lower[j] == self.game.program.upper[j])

    def unproven(self, model: Any) -> list[Any]:
        """The variables whose bounds may cut off the answer, so that a solution at one of them cannot be trusted."""
        rents = [rent for i, rent in (*model.below.items(), *model.above.items()) if not self._is_fixed(i)]
        return [] if self.is_proven else [model.price, *rents, *model.rest.shadow.values()]

    def at_a_guess(self, model: Any) -> list[Any]:
        """The other columns that the loaded solution leaves at a bound which was only a guess."""
        return [
            variable
            for j, variable in model.rest.other.items()
            for is_guess, bound in zip(self.is_guess[:, j], variable.bounds, strict=True)
            if is_guess and variable.value is not None and abs(variable.value - bound) <= 1e-6 * abs(bound)
        ]

    def changed_params(self, model: Any) -> list[str]:
        """The Params that have changed since the bounds were derived. One that the user added has no part in them."""
        data = _data_of(model)
        return [name for name, values in self.data.items() if values != data[name]]

    def update(self, model: Any) -> None:
        if not (changed := self.changed_params(model)):
            return
        data = _data_of(model)
        again = "Change the scenario instead, and build the model again."
        if not self.game.is_plain and (market := MARKET_PARAMS.intersection(changed)):
            raise UnsupportedModelError(f"The clearing model's added rows cannot follow {min(market)}. {again}")
        if _kinds_of_limits(data) != _kinds_of_limits(self.data):
            raise UnsupportedModelError(f"A limit cannot be added or lifted, nor a fixed unit or flow freed. {again}")
        bounds = self._derived(model)
        if new := [name for name, c in bounds.conditions.items() if c.can_bind and name not in self.conditions]:
            raise UnsupportedModelError(f'"{new[0]}" was left out because it could not bind, but now it can. {again}')
        self._store(bounds)
        self.data = {name: data[name] for name in self.data}

    def _derived(self, model: Any) -> Bounds:
        data, program, count = _data_of(model), self.game.program, len(self.game.suppliers)
        floor, ceiling, built = program.floor.copy(), program.ceiling.copy(), line_limits(program)
        floor[0] += data["demand"][0] - self.game.demand
        for line, limit in zip(built, data["line_limit"], strict=True):
            k = program.rows.index(("line", line))
            floor[k] -= limit - built[line]
            ceiling[k] += limit - built[line]
        program = replace(
            program,
            slope=np.append(data["beta"], program.slope[count:]),
            lower=np.append(data["p_min"], program.lower[count:]),
            upper=np.append(data["p_max"], program.upper[count:]),
            floor=floor,
            ceiling=ceiling,
        )
        intercepts = [value for name in ("alpha_min", "alpha_max", "alpha", "cost") for value in data.get(name, ())]
        return derive_bounds(program, count, intercepts, max(map(abs, data["contract"])), self.big_m_scale)

    def _store(self, bounds: Bounds) -> None:
        block = self.block
        block.price, block.power, block.markup = float(bounds.price), float(bounds.power), float(bounds.markup)
        block.least_price = float(bounds.least_price)
        block.below.store_values(dict(zip(self.game.suppliers, bounds.below.tolist(), strict=True)))
        block.above.store_values(dict(zip(self.game.suppliers, bounds.above.tolist(), strict=True)))
        block.lower.store_values(dict(enumerate(bounds.lower.tolist())))
        block.upper.store_values(dict(enumerate(bounds.upper.tolist())))
        block.gap.store_values({name: float(bounds.conditions[name].most_gap) for name in self.conditions})


def add_bounds(model: Any, game: BiddingGame, big_m_scale: float) -> BigM:
    model.big_m = BigM(model, game, big_m_scale)
    return model.big_m


def _conditions_in(model: Any, game: BiddingGame, bounds: Bounds) -> dict[str, Condition]:
    """The conditions that the model states, with each line's bound following its Param."""
    line_of = {f"line {line} {side}": line for line in model.lines for side in ("min", "max")}
    conditions = {}
    for name, condition in bounds.conditions.items():
        if name in line_of and (condition.can_bind or game.keeps_every_line):
            limit = model.line_limit[line_of[name]]
            conditions[name] = replace(condition, bound=condition.bound + limit.value - limit)
        elif condition.can_bind:
            conditions[name] = condition
    return conditions


def _data_of(model: Any) -> dict[str, list[float]]:
    params = model.component_objects(pyo.Param, descend_into=False)
    return {param.name: [pyo.value(value) for value in param.values()] for param in params}


def _kinds_of_limits(data: dict[str, list[float]]) -> list[tuple[bool, bool, bool]]:
    limits = [*zip(data["p_min"], data["p_max"], strict=True), *((-limit, limit) for limit in data["line_limit"])]
    return [(bool(np.isfinite(low)), bool(np.isfinite(high)), low == high) for low, high in limits]
