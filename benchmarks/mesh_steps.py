"""The steps game on the IEEE 118-bus case with five owners: its time beside clearing, and its costs back."""

import numpy as np
import pandas as pd

import ifmarket
from benchmarks.cases import CASE_118, processor_time
from benchmarks.mesh import fleets

IMPACTS = {"O0": 0.01, "O1": 0.005, "O2": 0.002, "O3": 0.0, "O4": 0.0}


def markets(hours, seed=0):
    random = np.random.default_rng(seed)
    levels = 0.78 + 0.16 * np.sin(np.arange(hours) * np.pi / 12) + random.uniform(-0.06, 0.06, hours)
    case = next(fleets(levels))[1]
    units = case.suppliers.assign(impact=case.suppliers["owner"].map(IMPACTS))
    yield "sloped", case.replace(suppliers=units)
    yield "flat", case.replace(suppliers=units.assign(beta=0.0))


def a_week():
    """Rows: costs, the seconds to clear at cost and for the equilibrium, and their ratio. The best of three runs."""
    for name, scenario in markets(168) if CASE_118.exists() else ():
        jobs = ifmarket.clear, lambda scenario: ifmarket.equilibrium(scenario, game="steps")
        clearing, playing = (min(processor_time(job, scenario)[0] for _ in range(3)) for job in jobs)
        yield name, clearing, playing, playing / clearing


def costs_back():
    """Rows: costs, seed, noise, intervals and bounds that hold the truth, two-sided ones, their median width."""
    for seed in range(3, 6) if CASE_118.exists() else ():
        for name, scenario in markets(336, seed):
            for noise in (0.0, 0.01):
                history = ifmarket.simulate(scenario, game="steps", noise=noise, seed=seed)
                published = history.replace(suppliers=history.suppliers.drop(columns=["theta1", "impact"]))
                costs, units = ifmarket.estimate(published, game="steps").costs, scenario.suppliers
                output = history.dispatch.where(history.dispatch > 1e-6).mean().fillna(0)
                truth = pd.Series(units["theta1"] + units["beta"] * output)
                low, high = costs["marginal_cost_low"], costs["marginal_cost_high"]
                is_given = low.notna() | high.notna()
                holds = is_given & ~(low > truth + 1e-9) & ~(high < truth - 1e-9)
                yield (
                    name,
                    seed,
                    noise,
                    f"{holds.sum()} of {is_given.sum()}",
                    (high - low).count(),
                    (high - low).median(),
                )


MEASURES = a_week, costs_back
