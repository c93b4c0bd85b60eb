"""The clearing program's constraints one side at a time, with the bounds that big-M needs, derived from the data."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ifmarket.models.data import Array, Auction
from ifmarket.models.program import Program


@dataclass(frozen=True)
class Condition:
    """`terms @ x >= bound`, or `==`. A priced condition's dual is part of what suppliers are paid."""

    terms: dict[int, float]
    bound: float
    is_equality: bool
    is_priced: bool
    hub: float
    most_gap: float
    most_dual: float


@dataclass(frozen=True)
class Bounds:
    """`is_proven` holds at a single price. Elsewhere duals have no general bound, so a solution must be checked."""

    conditions: dict[str, Condition]
    lower: Array
    upper: Array
    most_power: float
    most_markup: float
    is_proven: bool


def derive_bounds(auction: Auction, program: Program, intercepts: Iterable[float], reach: float) -> Bounds:
    """Bounds that hold for any bids between `alpha_min`, `alpha_max` and the other `intercepts` in play.

    Where they are not proven, prices may lie `reach` times as far out as at a single price.
    """
    units = slice(len(auction.beta))
    beta, p_min, p_max = program.slope[units], program.lower[units], program.upper[units]
    demand, slope = sum(auction.load.values()), auction.demand_slope
    alphas = [auction.alpha_min, auction.alpha_max, *intercepts]
    least, most = min(alphas), max(alphas)

    # Once the price is outside the range of bids, all output moves one way, so the balance limits each unit.
    finite = np.abs(np.concatenate([p_min[np.isfinite(p_min)], p_max[np.isfinite(p_max)]]))
    volume = sum(map(abs, auction.load.values())) + finite.sum() + slope * max(abs(least), abs(most))
    low = least + min(0, np.min(beta * np.maximum(p_min, -volume)))
    high = most + max(0, np.max(beta * np.minimum(p_max, volume)))
    if slope:
        low, high = min(low, (demand - p_min.sum()) / slope), max(high, (demand - p_max.sum()) / slope)
    is_proven = len(program.rows) == 1
    scale = 1.0 if is_proven else reach
    most_price = scale * max(abs(low), abs(high), high - low)

    steep = np.maximum(program.slope, 1e-12)
    lower = np.where(np.isfinite(program.lower), program.lower, -2 * most_price / steep)
    upper = np.where(np.isfinite(program.upper), program.upper, 2 * most_price / steep)
    if np.isfinite(program.lower).all() and not auction.network.links:
        upper = np.minimum(upper, np.maximum(lower, demand - lower.sum() + lower) + 1)

    conditions = {}
    for k, (kind, name) in enumerate(program.rows):
        row, is_equality = program.matrix[k], program.floor[k] == program.ceiling[k]
        if not row.any():
            continue
        most_dual = most_price / np.abs(row).max()
        sides = [("", 1, program.floor[k])] if is_equality else [(" min", 1, program.floor[k])]
        for side, sign, bound in sides + [(" max", -1, -program.ceiling[k])] * (not is_equality):
            if is_equality or -_highest(program, -sign * row, lower, upper) < bound + 1e-7:  # else it can never bind
                terms = {int(j): float(sign * row[j]) for j in np.flatnonzero(row)}
                gap = _highest(program, sign * row, lower, upper) - bound
                conditions[f"{kind} {name}{side}"] = Condition(
                    terms, float(bound), bool(is_equality), True, sign * program.hub[k], max(gap, 0), most_dual
                )
    for j, (kind, name) in enumerate(program.columns):
        is_fixed = bool(program.lower[j] == program.upper[j])
        sides = [(" min", 1, program.lower[j])] + [(" max", -1, -program.upper[j])] * (not is_fixed)
        for side, sign, bound in sides:
            if np.isfinite(bound) and (sign > 0 or upper[j] == program.upper[j]):
                conditions[f"{kind} {name}{side}"] = Condition(
                    {j: float(sign)}, float(bound), is_fixed, False, 0.0, upper[j] - lower[j], 2 * most_price
                )
    most_power = np.maximum(-lower, upper).sum() + max(map(abs, auction.contracts.values()), default=0)
    most_markup = 2 * most_price + scale * program.slope.max() * most_power
    return Bounds(conditions, lower, upper, scale * most_power, most_markup, is_proven)


def _highest(program: Program, row: Array, lower: Array, upper: Array) -> float:
    """An upper bound on `row @ x` from the limits and the total balance, by duality."""
    balances = program.rows_of("balance")
    total, demand = program.matrix[balances].sum(axis=0), program.floor[balances].sum()
    reduced = row - row[:, None] * total
    return float(np.min(row * demand + np.maximum(reduced * lower, reduced * upper).sum(axis=1)))
