"""The exact best response of a one-unit owner in any compiled program, by walking through the regimes.

While the same constraints bind, dispatch and prices are linear in the unit's bid, so profit is a parabola. The walk
goes from the lowest bid to the highest, one regime at a time, and keeps the best point.
"""

import numpy as np

from ifmarket.market.constrained import solve_program
from ifmarket.market.state import Market, is_marginal
from ifmarket.models.data import Array
from ifmarket.models.program import Program

MOST_REGIMES = 500
TINY = 1e-9


def best_bid(market: Market, t: int, unit: int, cost: float, bids: Array) -> tuple[float, float] | None:
    """The best bid and its profit, or None where the regimes are too degenerate to walk."""
    program, sold = market.program(t), market.contracts[t, market.owner[unit]]
    own = program.holder == unit
    bids, costs, own_slopes = bids.copy(), program.cost.copy(), program.slope[own]
    best, x, bids[unit], costs[unit] = (market.alpha_min, -np.inf), None, market.alpha_min, cost
    for _ in range(MOST_REGIMES):
        solution = solve_program(program, bids, x)
        heading = None if solution is None else _heading(program, program.costs(bids), unit, *solution)
        if solution is None or heading is None:
            return None
        (x, y), (dx, dy, length) = solution, heading
        length = min(length, market.alpha_max - bids[unit])
        margin, rise, output, change = (program.payments(y) - costs)[own], program.payments(dy)[own], x[own], dx[own]
        profit = (margin - own_slopes / 2 * output) @ output - sold * (y @ program.hub)
        slope = rise @ output + (margin - own_slopes * output) @ change - sold * (dy @ program.hub)
        curvature = (2 * rise - own_slopes * change) @ change
        peak = np.clip(-slope / curvature, 0, length) if curvature < -1e-14 else length * (slope > 0)
        if (top := profit + (slope + curvature / 2 * peak) * peak) > best[1]:
            best = float(bids[unit] + peak), float(top)
        if bids[unit] + length >= market.alpha_max - TINY:
            return best
        step = min(length + 1e-7 * (1 + abs(bids[unit] + length)), market.alpha_max - bids[unit])
        x, bids[unit] = x + step * dx, bids[unit] + step
    return None


def _heading(program: Program, alpha: Array, unit: int, x: Array, y: Array) -> tuple[Array, Array, float] | None:
    """How the columns and duals move as the bid rises, and how far it can rise within the regime."""
    is_equality, is_fixed = program.floor == program.ceiling, program.lower == program.upper
    rent = alpha + program.slope * x - y @ program.matrix
    free = ~is_fixed & (is_marginal(x, program.lower, program.upper) | (np.abs(rent) < 1e-11))
    binding = is_equality | (np.abs(y) > 1e-11)
    block = program.matrix[np.ix_(binding, free)]
    system = np.block([[np.diag(program.slope[free]), -block.T], [block, np.zeros((len(block), len(block)))]])
    rise = np.eye(len(x))[unit]
    answer, _, rank, _ = np.linalg.lstsq(system, np.append(-rise[free], np.zeros(len(block))), rcond=1e-12)
    if rank < len(system) and np.linalg.matrix_rank(
        program.matrix[binding][:, ~is_fixed], 1e-9
    ) > np.linalg.matrix_rank(block, 1e-9):
        return None  # the prices are not unique
    dx, dy = np.zeros(len(x)), np.zeros(len(y))
    dx[free], dy[binding] = np.split(answer, [free.sum()])
    level, d_level, d_rent = program.matrix @ x, program.matrix @ dx, rise - dy @ program.matrix

    # Each of these must stay at or above zero.
    held, slack, priced = ~free & ~is_fixed, ~binding, binding & ~is_equality
    room = [
        (x - program.lower)[free],
        (program.upper - x)[free],
        (level - program.floor)[slack],
        (program.ceiling - level)[slack],
        np.abs(rent[held]),
        np.abs(y[priced]),
    ]
    rate = [
        dx[free],
        -dx[free],
        d_level[slack],
        -d_level[slack],
        (np.sign(rent) * d_rent)[held],
        (np.sign(y) * dy)[priced],
    ]
    rooms, rates = np.concatenate(room), np.concatenate(rate)
    return dx, dy, float((np.maximum(rooms[rates < -TINY], 0) / -rates[rates < -TINY]).min(initial=np.inf))
