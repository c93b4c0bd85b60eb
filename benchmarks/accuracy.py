"""Accuracy over 20 seeds. The first rows have a column for 2, 3, 4, 5 and 10 suppliers."""

import numpy as np

import ifmarket
from benchmarks.noise import coverage
from ifmarket.games.lines.estimation.findings import METHODS
from ifmarket.paper.setup import PRINTED, SIZES, paper_market
from ifmarket.paper.trials import benches

SEEDS = range(20)


def history(count, seed, periods=200):
    return ifmarket.simulate(paper_market(count), periods=periods, noise=0.01, seed=seed).replace(bids=None)


def over_seeds(measure, average=np.median, sizes=SIZES):
    return [float(average([measure(count, seed) for seed in SEEDS])) for count in sizes]


def discrepancy(scenario, seed, method):
    bench = benches(len(scenario.suppliers), seed)[0]
    theta = ifmarket.estimate(scenario, method=method, seed=seed).costs[["theta1", "theta2"]].to_numpy()
    return bench.discrepancy(bench.bids(theta)).mean()


def spiked(count, seed):
    scenario, factor = history(count, seed), np.ones(200)
    factor[np.random.default_rng(seed).choice(200, 10, replace=False)] = 4
    return scenario.replace(market=scenario.market.assign(price=scenario.market["price"] * factor))


def estimators():
    yield "the paper's Table 1", *PRINTED[1]["mean"]
    for method in METHODS:
        yield method, *over_seeds(lambda count, seed, method=method: discrepancy(history(count, seed), seed, method))


def spikes():
    yield "auto, with spikes", *over_seeds(lambda count, seed: discrepancy(spiked(count, seed), seed, "auto"))


def intervals():
    for kind, length in (("uniform", 200), ("gaussian", 200), ("correlated", 1000)):
        shares = [np.mean([coverage(count, length, kind, seed) for seed in range(100)]) for count in SIZES]
        yield f"coverage over 100 seeds, {kind}", *(f"{share:.1%}" for share in shares)


def comparison_method():
    def gaps(count, seed):
        test, instances = benches(count, seed)
        past = history(count, seed)
        ahead = past.replace(
            forecast=ifmarket.simulate(past, periods=100, seed=1_000_000 + seed)
            .market.drop(columns="price")
            .rename(index=lambda k: k + 1000)
        )
        on_test = test.discrepancy(ifmarket.wen_david(ahead).bids.to_numpy()).mean()
        return on_test, *instances.discrepancy(ifmarket.wen_david(past).bids.to_numpy())[[0, 2]]

    medians = np.array([np.median([gaps(count, seed) for seed in SEEDS], axis=0) for count in SIZES]).T
    for name, ours, printed in zip(
        ("Table 5", "Table 6 (a)", "Table 6 (c)"),
        medians,
        (PRINTED[5]["mean"], PRINTED[6]["a"], PRINTED[6]["c"]),
        strict=True,
    ):
        yield f"comparison method against {name}", *(f"{gap:+.1%}" for gap in ours / printed - 1)


def slopes():
    def errors(count, seed):
        past = history(count, seed, 2000)
        costs = ifmarket.estimate(past.replace(suppliers=past.suppliers.drop(columns="beta"))).costs
        error = (costs[["beta", "theta1", "theta2"]] / past.suppliers - 1).abs().mean()
        return error["beta"], error[["theta1", "theta2"]].mean()

    means = np.array([np.mean([errors(count, seed) for seed in SEEDS], axis=0) for count in SIZES[1:]]).T
    for name, values in zip(("beta", "theta"), means, strict=True):
        yield f"slopes withheld, mean error in {name}", "not identified", *(f"{value:.2%}" for value in values)


def ignoring_the_network():
    scenario = ifmarket.load_scenario("three-bus")
    errors = []
    for seed in range(5):
        past = ifmarket.simulate(scenario, noise=0.01, seed=seed).replace(bids=None)
        truth = past.suppliers["theta1"] + past.suppliers["theta2"] * past.market["fuel_price"].mean()
        single = past.replace(lines=None, loads=None, prices=None, shadow_prices=None)
        errors.append([(ifmarket.estimate(h).costs["cost"] / truth - 1).abs().max() for h in (past, single)])
    yield "three-bus, worst cost error with and without the network", *(f"{e:.2%}" for e in np.median(errors, axis=0))


MEASURES = estimators, spikes, intervals, comparison_method, slopes, ignoring_the_network
