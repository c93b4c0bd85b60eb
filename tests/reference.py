"""Slow, plain answers that share no code with the package."""

import itertools

import numpy as np
from scipy.optimize import minimize

from tests.markets import costs_of


def clear_by_bisection(scenario, t, bids):
    """Price and dispatch for each row of bids."""
    suppliers, slope = scenario.suppliers, scenario.settings.demand_slope or 0
    beta, lower, upper = (suppliers[name].to_numpy() for name in ("beta", "p_min", "p_max"))
    bids = np.atleast_2d(bids)
    low, high = np.full(len(bids), -1e3), np.full(len(bids), 1e4)
    for _ in range(60):
        price = (low + high) / 2
        dispatch = np.clip((price[:, None] - bids) / beta, lower, upper)
        is_enough = dispatch.sum(axis=1) + slope * price >= scenario.market["demand"].iloc[t]
        low, high = np.where(is_enough, low, price), np.where(is_enough, price, high)
    return price, dispatch


def owner_profit(scenario, t, owner, bids):
    price, dispatch = clear_by_bisection(scenario, t, bids)
    margin = (
        price[:, None] - costs_of(scenario).iloc[t].to_numpy() - scenario.suppliers["beta"].to_numpy() / 2 * dispatch
    )
    sold = 0 if scenario.contracts is None else scenario.contracts[owner].iloc[t]
    return (margin * dispatch)[:, scenario.owners == owner].sum(axis=1) - sold * price


def best_on_grid(scenario, t, owner, bids, points):
    """The most that the owner earns over a grid of all its bids, refined twice around the best point."""
    own = np.flatnonzero(scenario.owners == owner)
    low, high = np.full(len(own), scenario.settings.alpha_min), np.full(len(own), scenario.settings.alpha_max)
    limits, best = (low[0], high[0]), -np.inf
    for _ in range(3):
        grid = np.array(list(itertools.product(*np.linspace(low, high, points).T)))
        trials = np.tile(np.asarray(bids, float), (len(grid), 1))
        trials[:, own] = grid
        profits = owner_profit(scenario, t, owner, trials)
        best, step = max(best, profits.max()), (high - low) / (points - 1)
        low, high = np.clip([grid[profits.argmax()] - 2 * step, grid[profits.argmax()] + 2 * step], *limits)
    return best


def clear_network(scenario, t, bids):
    """Dispatch and flows, with angles as variables and a general nonlinear solver."""
    suppliers, lines, buses = scenario.suppliers, scenario.lines, list(scenario.loads.columns)
    count, beta = len(suppliers), suppliers["beta"].to_numpy()
    incidence = (lines[["from_bus"]].to_numpy() == buses) * 1.0 - (lines[["to_bus"]].to_numpy() == buses)
    to_flows = np.hstack([np.zeros((len(lines), count)), (incidence / lines[["reactance"]].to_numpy())[:, 1:]])
    balance = (
        np.pad((suppliers[["bus"]].to_numpy() == buses).T * 1.0, ((0, 0), (0, len(buses) - 1))) - incidence.T @ to_flows
    )
    limit = lines["limit"].fillna(1e5).to_numpy()
    answer = minimize(
        lambda x: bids @ x[:count] + beta @ x[:count] ** 2 / 2,
        np.zeros(balance.shape[1]),
        jac=lambda x: np.pad(bids + beta * x[:count], (0, len(buses) - 1)),
        bounds=[(0, most) for most in suppliers["p_max"]] + [(None, None)] * (len(buses) - 1),
        constraints=[
            {"type": "eq", "fun": lambda x: balance @ x - scenario.loads.iloc[t].to_numpy(), "jac": lambda _: balance},
            {"type": "ineq", "fun": lambda x: np.append(limit - to_flows @ x, limit + to_flows @ x)},
        ],
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return answer.x[:count], to_flows @ answer.x
