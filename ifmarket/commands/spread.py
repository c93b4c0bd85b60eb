"""The spread of the price that `run` expects."""

from dataclasses import replace

import numpy as np

from ifmarket import thresholds
from ifmarket.commands.advice import Curves
from ifmarket.errors import InputError
from ifmarket.games.steps.prediction import within_reach
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.clearing import clear_market
from ifmarket.models.data import Array
from ifmarket.offering.rules import Rules
from ifmarket.offering.scenarios import demand_errors


def price_spread(scenario: Scenario, curves: Curves, price: Array, errors: Array, notes: list[str]) -> dict[str, Array]:
    """P10 and P90: the price at each likely demand, plus each of the predictor's past `errors`."""
    market, moves = replace(curves.market, impact={}), [0 * price]
    demand = demand_errors(scenario, curves.table, market.demand)
    if any(period.sd for period in demand):
        central, moves = clear_market(market, curves.as_bid).price, []
        for change in np.array([period.quantiles(thresholds.SPREAD_DRAWS) for period in demand]).T:
            other = within_reach(replace(market, loads=market.loads + change[:, None] * market.values()["load_share"]))
            try:
                moves.append(clear_market(other, curves.as_bid).price - central)
            except InputError:
                notes.append(
                    "Some likely levels of demand cannot be served, and are missing from price_p10 and price_p90."
                )
    errors = errors[np.isfinite(errors)]
    prices = price + np.add.outer(errors if len(errors) else np.zeros(1), moves or [0 * price]).reshape(-1, len(price))
    rules = Rules.of(scenario.settings)
    low, high = np.clip(np.quantile(prices, [0.1, 0.9], axis=0), rules.price_floor, rules.price_cap)
    return {"price_p10": low, "price_p90": high}
