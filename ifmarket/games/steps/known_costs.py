"""The steps game at costs that are known, with no history to show anyone's offers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import InputError, listing
from ifmarket.games.stage import Stage
from ifmarket.games.steps.curves import saved_curves, saved_impacts, stage_of
from ifmarket.games.steps.estimation.evidence import Curve
from ifmarket.inputs.schema import DISPATCHABLE
from ifmarket.market.assembly import (
    column_of,
    market_of,
    require_storage,
    with_checked_demand,
    with_flat_ends,
)
from ifmarket.market.costs import costs_from, drivers_of
from ifmarket.market.horizon import Horizon
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market


def at_listed_costs(horizon: Horizon, listed: pd.DataFrame) -> Stage:
    """`listed` has costs and impacts as suppliers.csv does. A unit's cost is flat unless it has a `beta`."""
    scenario, market = horizon.scenario, _market(horizon, listed)
    count = len(scenario.suppliers)
    if not market.impact:
        warn('No owner has an impact, so each takes the price as given. Give one in a column "impact".')
    beta = column_of(listed.reindex(scenario.suppliers.index), "beta", 0)
    beta = np.where(scenario.kinds == DISPATCHABLE, market.cost_form.slope(beta), beta)  # each bids its marginal cost
    market = with_flat_ends(replace(market, beta=beta), np.zeros(count, bool))
    costs = costs_from(horizon, listed, np.ones(count, bool))
    return Stage(horizon, market, Offers.of_lines(market, costs), costs, np.arange(count))


def at_saved_costs(horizon: Horizon, costs: pd.DataFrame, steps: pd.DataFrame | None) -> Stage:
    """`costs` and `steps` are tables like those that `estimate` writes."""
    scenario, names = horizon.scenario, horizon.scenario.suppliers.index
    means = np.eye(len(drivers_of(scenario, horizon.table).terms))[np.zeros(len(names), int)]
    free = Curve(np.zeros(2), np.zeros(1), means[0, 1:], 0.0)
    curves = dict.fromkeys(np.flatnonzero(scenario.kinds != DISPATCHABLE).tolist(), free)
    curves |= saved_curves(scenario, costs, steps, means)
    if lacking := [name for i, name in enumerate(names) if i not in curves]:
        raise InputError(f"costs: none is known for {listing(lacking)}, and there is no history to show their offers.")
    offers, market = [curves[i] for i in range(len(names))], _market(horizon, costs)
    stage = stage_of(horizon, market, offers, curves, means, np.full(len(names), -1))
    return stage.bidding_cost(stage.is_known)


def _market(horizon: Horizon, impacts: pd.DataFrame) -> Market:
    scenario = horizon.scenario
    market = market_of(horizon).committing().with_impacts(saved_impacts(scenario, impacts))
    require_storage(scenario, True)
    return with_checked_demand(horizon, market)
