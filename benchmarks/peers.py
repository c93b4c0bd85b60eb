"""The same problems, put to other tools. Each returns what is needed to check that the answers agree."""

import contextlib
import io
import logging
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog


def cold_inverse_lp(problem, is_training, medians):
    """The optimum of the full LP (9) on one split. The variables are theta, y and the largest residual."""
    history, rows = problem.evidence.history, np.flatnonzero(is_training)
    count, size = len(medians), len(rows) * len(medians)
    scale, bids, units = (
        problem.sensitivity[rows].ravel(),
        history.bids[rows].ravel(),
        np.tile(np.arange(count), len(rows)),
    )
    places = np.repeat(np.arange(size), 2), (2 * units[:, None] + [0, 1]).ravel()
    gradient = sparse.csr_array(((scale[:, None] * history.drivers.values[rows].reshape(-1, 2)).ravel(), places))
    offset = scale * problem.evidence.implied[rows].ravel()
    by_period = sparse.csr_array((np.ones(size), (np.repeat(np.arange(len(rows)), count), np.arange(size))))
    matrix = sparse.block_array(
        [
            [gradient, -sparse.eye_array(size), None],
            [
                -by_period @ sparse.diags_array(bids) @ gradient,
                history.market.alpha_max * by_period,
                sparse.csr_array(-np.ones((len(rows), 1))),
            ],
        ]
    )
    pinned = sparse.block_diag([history.drivers.values[j, i][None] for i, j in enumerate(medians)])
    return linprog(
        np.append(np.zeros(2 * count + size), 1),
        A_ub=matrix,
        b_ub=np.append(offset, -by_period @ (bids * offset)),
        A_eq=sparse.hstack([pinned, sparse.csr_array((count, size + 1))]),
        b_eq=problem.evidence.implied[medians, np.arange(count)],
        bounds=[(None, None)] * (2 * count) + [(0, None)] * (size + 1),
    ).fun


def pypsa_prices(scenario, rows):
    """Prices by bus, from one optimisation over these periods."""
    import pypsa

    logging.disable(logging.WARNING)
    market, suppliers, network = scenario.market.iloc[rows], scenario.suppliers, pypsa.Network()
    loads = market[["demand"]] if scenario.loads is None else scenario.loads.iloc[rows]
    costs = suppliers["theta1"].to_numpy() + np.outer(
        market.get("fuel_price", 0 * market["demand"]), suppliers.get("theta2", 0 * suppliers["theta1"])
    )
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        network.set_snapshots(range(len(market)))
        network.add("Bus", loads.columns)
        network.add("Load", loads.columns, bus=loads.columns, p_set=loads.reset_index(drop=True))
        network.add(
            "Generator",
            suppliers.index,
            bus=suppliers.get("bus", "demand"),
            p_nom=suppliers["p_max"],
            marginal_cost=pd.DataFrame(costs, columns=suppliers.index),
            marginal_cost_quadratic=suppliers["beta"] / 2,
        )
        if (lines := scenario.lines) is not None:
            network.add(
                "Line",
                lines.index,
                bus0=lines["from_bus"],
                bus1=lines["to_bus"],
                x=lines["reactance"],
                s_nom=lines["limit"],
            )
        network.optimize(solver_name="highs", log_to_console=False, io_api="direct")
    return network.buses_t.marginal_price[loads.columns].to_numpy()


def pypower_prices(path, scenario):
    from matpowercaseframes import CaseFrames
    from pypower.api import ppoption, rundcopf

    frames, prices = CaseFrames(str(path)), []
    case = {name: getattr(frames, name).to_numpy(float, copy=True) for name in ("bus", "gen", "branch", "gencost")}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    for loads in scenario.loads[[f"{bus:.0f}" for bus in case["bus"][:, 0]]].to_numpy():
        case["bus"][:, 2] = loads
        answer = rundcopf(
            case | {"version": "2", "baseMVA": frames.baseMVA},
            ppoption(VERBOSE=0, OUT_ALL=0, OPF_IGNORE_ANG_LIM=True, OPF_ALG_DC=200),
        )
        prices.append(answer["bus"][:, 13])
    return np.array(prices)


def nashopt_bids(scenario):
    """The paper's game as a linear-quadratic one: each supplier minimises minus its profit in its own bid."""
    from nashopt import GNEP_LQ

    suppliers, bids = scenario.suppliers, []
    beta, count = suppliers["beta"].to_numpy(), len(suppliers)
    weights = (1 / beta) / (1 / beta).sum()
    slopes = (weights - np.eye(count)) / beta[:, None]  # row i: how P_i moves with each bid
    curvature = [beta[i] * np.outer(p, p) - np.outer(weights, p) - np.outer(p, weights) for i, p in enumerate(slopes)]
    for demand, fuel in scenario.market[["demand", "fuel_price"]].to_numpy():
        price, costs = demand / (1 / beta).sum(), suppliers["theta1"] + suppliers["theta2"] * fuel
        linear = [cost * slopes[i] - price / beta[i] * weights for i, cost in enumerate(costs)]
        with contextlib.redirect_stdout(io.StringIO()):
            game = GNEP_LQ([1] * count, curvature, linear, lb=np.zeros(count), ub=np.full(count, 200.0))
            bids.append(game.solve().x)
    return np.array(bids)
