"""One draw of the paper's experiment, and everything that section 6 measures on it."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ifmarket.api.simulate import simulate
from ifmarket.games.choice import DEFAULTS
from ifmarket.games.lines.estimation.findings import DIRECT, set_up
from ifmarket.games.lines.estimation.inverse_lp import residuals
from ifmarket.games.lines.estimation.problem import Problem
from ifmarket.games.lines.estimation.search import random_search, solve_once, training_set
from ifmarket.games.lines.known_costs import known_stage
from ifmarket.games.lines.mean_bids import mean_bids
from ifmarket.market.costs import Drivers, drivers_of
from ifmarket.market.horizon import Horizon
from ifmarket.market.markup import PoolRegimes
from ifmarket.market.state import Market, unit_profits
from ifmarket.models.data import Array
from ifmarket.paper.design import Design
from ifmarket.paper.engines import Engine, FastPaths, engine_for
from ifmarket.paper.setup import TEST_PERIODS, paper_market
from ifmarket.solvers.catalog import Solver

Measures = dict[str, Array]
TEST_SEEDS = 1_000_000
FRESH_PERIODS = 2000


@dataclass(frozen=True)
class Trial:
    size: int
    noise: float
    length: int
    seed: int
    iterations: int
    design: Design = field(default_factory=Design)
    solver: Solver | None = field(default=None, hash=False)  # its options are a dict, which has no hash


@dataclass(frozen=True)
class Bench:
    """Periods on which estimates are tried against the true costs."""

    market: Market
    drivers: Drivers
    truth: Array
    engine: Engine = field(default_factory=FastPaths)

    def bids(self, theta: Array) -> Array:
        return self.engine.equilibrium(self.market, self.drivers.costs(theta))

    def discrepancy(self, bids: Array) -> Array:
        """Equation (12), for each period."""
        return np.abs(bids - self.bids(self.truth)).mean(axis=1)

    def profit(self, bids: Array) -> Array:
        """Total profit at the true costs."""
        outcome = self.engine.clear(self.market, bids)
        return unit_profits(self.market, self.drivers.costs(self.truth), outcome).sum(axis=1)

    def shift(self, theta: Array) -> Array:
        """Bids under theta less the true ones. With everyone marginal, they are linear in costs."""
        regimes = PoolRegimes(self.market, np.ones(self.market.lower.shape, bool))
        return regimes.pass_through(self.drivers.costs(theta - self.truth))


@lru_cache(maxsize=8)  # a seed has many trials of each size
def benches(size: int, seed: int, periods: int = TEST_PERIODS) -> tuple[Bench, Bench]:
    """A seed's clean test periods, and the three instances."""
    test = simulate(paper_market(size), periods=periods, seed=TEST_SEEDS + seed)
    truth, horizons = test.suppliers[["theta1", "theta2"]].to_numpy(), (Horizon.history(test), Horizon.to_bid(test))
    on_test, on_instances = (Bench(known_stage(one).market, drivers_of(test, one.table), truth) for one in horizons)
    return on_test, on_instances


def _problem(engine: Engine, size: int, noise: float, length: int, seed: int) -> Problem:
    history = engine.history(size, noise, length, seed)
    return set_up(history, DEFAULTS | {"method": "random-search"}).problem


def run_trial(trial: Trial) -> Measures:
    engine = engine_for(trial.size, trial.solver)
    problem = _problem(engine, trial.size, trial.noise, trial.length, trial.seed)
    test, instances = (
        replace(bench, engine=engine) for bench in benches(trial.size, trial.seed, trial.design.test_periods)
    )
    search = random_search(problem, trial.seed, trial.iterations, 1e-3, 0.5, trial.solver)
    best, history = search.thetas[search.best], problem.evidence.history
    compared = [
        engine.against_means(bench.market, bench.drivers.costs(test.truth), mean_bids(history))
        for bench in (test, instances)
    ]
    measures = {
        "theta": best,
        "validation": search.discrepancies,
        "mape": 100 * np.abs(search.thetas / test.truth - 1).mean(axis=(1, 2)),
        "theta_mean": search.thetas.mean(axis=0),
        "theta_std": search.thetas.std(axis=0),
        "test": test.discrepancy(test.bids(best)),
        "instances": instances.discrepancy(instances.bids(best)),
        "bids": instances.bids(best),
        "true_bids": instances.bids(test.truth),
        "profit": instances.profit(instances.bids(best)),
        "true_profit": instances.profit(instances.bids(test.truth)),
        "compared_test": test.discrepancy(compared[0]),
        "compared_instances": instances.discrepancy(compared[1]),
        "compared_profit": instances.profit(compared[1]),
    }
    for method, estimator in DIRECT.items():
        theta = estimator(replace(problem, method=method), trial.solver)
        measures[method] = test.discrepancy(test.bids(theta)).mean()
    if (trial.size, trial.noise, trial.length, trial.seed) == (5, 0.01, trial.design.periods, 0):  # Figures 9 and 10
        past = Bench(history.market, history.drivers, test.truth, engine)
        true_bids, everything = past.bids(test.truth), np.ones(trial.length, bool)
        on_test = np.array([np.abs(test.shift(theta)).mean(axis=1) for theta in search.thetas])
        profits = [
            past.profit(true_bids + past.shift(theta))[
                ~training_set(everything, search.training_size, trial.seed, k)
            ].sum()
            for k, theta in enumerate(search.thetas)
        ]
        measures |= {
            "each_mean": on_test.mean(axis=1),
            "each_std": on_test.std(axis=1),
            "each_profit": np.array(profits),
        }
    return measures


def violation_shares(
    size: int, length: int, draws: int, fresh_periods: int = FRESH_PERIODS, solver: Solver | None = None
) -> Array:
    """For each draw of a history, the share of new periods whose residual exceeds the optimum of (9) on it."""
    engine = engine_for(size, solver)
    fresh, shares = _problem(engine, size, 0.01, fresh_periods, 2 * TEST_SEEDS), []
    for seed in range(draws):
        problem = _problem(engine, size, 0.01, length, seed)
        theta = solve_once(problem, solver)
        shares.append((residuals(fresh, theta) > residuals(problem, theta).max()).mean())
    return np.array(shares)
