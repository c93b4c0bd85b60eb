"""How far the best response of an owner whose units differ in loss factor lies from brute force."""

import numpy as np

import ifmarket
from tests.test_loss_factors import response_case, true_profit

MARKETS = 40
OWN = np.array([1, 1, 0, 0, 0])


def errors(seed, factors):
    """The share of the profit that is missed, and the relative error in price."""
    random = np.random.default_rng(seed)
    factors = np.append(random.permutation(factors), random.uniform(0.85, 1.05, 3))
    scenario, demand, _ = response_case(seed, "XXCDE", factors)
    found = ifmarket.respond(scenario, "X")
    best = found.bids.to_numpy()[0]
    for width in 15 / 8.0 ** np.arange(4):
        tried = np.tile(best, (41**2, 1))
        tried[:, :2] += np.stack(np.meshgrid(*[np.linspace(-width, width, 41)] * 2), axis=-1).reshape(-1, 2)
        profits = true_profit(scenario.suppliers, tried, demand, OWN)
        best = tried[profits.argmax()]
    price = ifmarket.clear(scenario.replace(bids=0 * found.bids + best)).market["price"].iloc[0]
    return 1 - found.profits.iloc[0, :2].sum() / profits.max(), abs(found.market["price"].iloc[0] / price - 1)


def unlike_factors():
    yield "factors", "profit missed (%): mean", "worst", "error in price (%): mean", "worst"
    for factors in ([0.96, 1.0], [0.85, 1.05]):
        profit, price = 100 * np.array([errors(seed, factors) for seed in range(MARKETS)]).T
        yield factors, profit.mean(), profit.max(), price.mean(), price.max()


MEASURES = [unlike_factors]
