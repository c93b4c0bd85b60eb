"""From curves at the mean driver prices to the steps that are bid in given periods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import InputError, did_you_mean
from ifmarket.games.stage import Stage
from ifmarket.games.steps.estimation.evidence import Curve
from ifmarket.games.steps.estimation.revealed import on_shared_steps
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import column_of, origins_of
from ifmarket.market.costs import costs_from, drivers_of
from ifmarket.market.horizon import Horizon
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.models.data import Array


def stage_of(
    horizon: Horizon,
    market: Market,
    offers: Sequence[Curve],
    costs: Mapping[int, Curve],
    means: Array,
    minimum: Array,
) -> Stage:
    """The curves hold at the driver prices `means`. Each unit's last step holds any MW beyond those of its curves."""
    shared = [on_shared_steps(costs.get(i), offer) for i, offer in enumerate(offers)]
    edges = [np.append(own, np.inf) for own, _, _ in shared]
    unit = np.repeat(np.arange(len(offers)), [len(own) - 1 for own in edges])
    start, end = np.concatenate([own[:-1] for own in edges]), np.concatenate([own[1:] for own in edges])
    cost = np.concatenate([np.append(levels, levels[-1]) for _, levels, _ in shared])
    offer = np.concatenate([np.append(levels, levels[-1]) for _, _, levels in shared])
    cost = cost + moves(horizon, costs, means)[:, unit]
    offer = offer + moves(horizon, dict(enumerate(offers)), means)[:, unit]

    # Flat steps need an end, and no unit can sell more than this.
    most = max(2 * np.nanmax(np.abs(market.demand), initial=0), start.max())
    market = replace(market, beta=np.zeros(len(offers)), upper=np.minimum(market.upper, most))
    least = np.where(np.diff(unit, prepend=-1) != 0, -np.inf, start)  # the first step reaches down to any p_min
    start = np.where(np.isinf(least), 0, start)  # and its bounds are outputs
    lower, upper = (np.clip(limit[:, unit], least, end) - start for limit in (market.lower, market.upper))
    steps_to_minimum = np.bincount(unit, end <= minimum[unit]).astype(int)
    first = np.searchsorted(unit, np.arange(len(offers))) + steps_to_minimum
    return Stage(horizon, market, Offers(unit, offer, np.zeros(len(unit)), lower, upper), cost, first)


def moves(horizon: Horizon, curves: Mapping[int, Curve], means: Array) -> Array:
    """Periods by units: how far the drivers take each curve from its level at their means."""
    scenario, theta = horizon.scenario, np.zeros(means.shape)
    for i, curve in curves.items():
        theta[i] = -curve.theta @ means[i, 1:], *curve.theta
    coefficients = pd.DataFrame(theta, scenario.suppliers.index, drivers_of(scenario, horizon.table[:0]).terms)
    return costs_from(horizon, coefficients, np.ones(len(theta), bool))


def saved_curves(scenario: Scenario, costs: pd.DataFrame, steps: pd.DataFrame | None, means: Array) -> dict[int, Curve]:
    """The curves in a costs table and its steps, at the driver prices `means`, by the number of the unit."""
    names, terms = scenario.suppliers.index, drivers_of(scenario, scenario.market[:0]).terms
    for place, listed in (("costs", costs.index), ("steps.csv", () if steps is None else steps.index)):
        if strangers := [name for name in listed if name not in names]:
            hint = did_you_mean(strangers[0], names)
            raise InputError(f'{place}: there is no supplier "{strangers[0]}" in suppliers.csv.{hint}')
    if steps is None:
        warn("There is no steps.csv beside these costs, so each unit's cost is flat at its marginal_cost.")
    costs = costs.reindex(names)
    theta, curves = costs.reindex(columns=terms).to_numpy(float), {}
    at_first_step, marginal = column_of(costs, "cost"), column_of(costs, "marginal_cost")
    origins = origins_of(scenario)
    for i in np.flatnonzero(~np.isnan(theta[:, 0])).tolist():
        own = None if steps is None else steps[steps.index == names[i]].dropna(subset="cost")
        if own is None or own.empty:
            edges, levels = np.zeros(2), marginal[[i]]
        else:
            edges, levels = origins[i] + np.append(0, own["mw"].cumsum()), own["cost"].to_numpy()
        coefficients = np.nan_to_num(theta[i])
        rise = np.nan_to_num(levels - at_first_step[i])
        curves[i] = Curve(edges, coefficients @ means[i] + rise, coefficients[1:], 0.0)
    return curves


def saved_impacts(scenario: Scenario, costs: pd.DataFrame) -> Array:
    """Each owner's impact, from the rows of its units."""
    impact = pd.Series(column_of(costs.reindex(scenario.suppliers.index), "impact", 0))
    return impact.groupby(pd.factorize(scenario.owners)[0]).max().to_numpy()
