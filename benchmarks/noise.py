"""The paper's histories under other kinds of noise."""

import numpy as np
from scipy.signal import lfilter

import ifmarket
from ifmarket.paper.setup import paper_market

LEVEL = 0.01
CORRELATION = 0.8


def noisy_history(count, length, kind, seed):
    """Bids with "uniform", "gaussian" or "correlated" (AR(1)) errors of one variance. In the last, fuel is too."""
    random, scenario = np.random.default_rng([seed, 1]), paper_market(count)

    def correlated(shape):
        shocks = random.normal(0, np.sqrt(1 - CORRELATION**2), shape)
        return lfilter([1], [1, -CORRELATION], shocks, axis=0)

    clean = ifmarket.simulate(scenario, periods=length, seed=seed)
    if kind == "correlated":
        market = clean.market.assign(fuel_price=20 + 5 * correlated(length))
        clean = ifmarket.simulate(clean.replace(market=market, settings={"simulate": {}}))
    shape = clean.bids.shape
    draws = {
        "uniform": random.uniform(-(3**0.5), 3**0.5, shape),
        "gaussian": random.normal(size=shape),
        "correlated": correlated(shape),
    }
    bids = clean.bids * (1 + LEVEL / 3**0.5 * draws[kind])
    return clean.replace(bids=bids, dispatch=None, market=clean.market.drop(columns="price"))


def coverage(count, length, kind, seed):
    """The share of the intervals on theta1, theta2 and cost that hold the truth."""
    history = noisy_history(count, length, kind, seed)
    costs, truth = ifmarket.estimate(history).costs, history.suppliers
    truth = truth.assign(cost=truth["theta1"] + truth["theta2"] * history.market["fuel_price"].mean())
    return np.mean(
        [truth[name].between(costs[f"{name}_low"], costs[f"{name}_high"]) for name in ("theta1", "theta2", "cost")]
    )
