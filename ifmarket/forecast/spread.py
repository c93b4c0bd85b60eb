"""The prices that may come in place of the expected one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.caveats import warn
from ifmarket.errors import InputError
from ifmarket.games.stage import Play
from ifmarket.market.assembly import with_servable_demand
from ifmarket.market.clearing import clear_market
from ifmarket.models.data import Array
from ifmarket.offering.rules import Rules
from ifmarket.offering.scenarios import demand_errors


def likely_prices(play: Play, price: Array, errors: Array) -> Array:
    """Equally likely prices by periods: the expected `price`, moved by each likely demand and each past error."""
    stage, market = play.stage, replace(play.stage.market, impact={})
    demand, moves = demand_errors(stage.horizon, market.demand), []
    if any(period.sd for period in demand):
        central = clear_market(market, play.offers).price
        for change in np.array([period.quantiles(thresholds.SPREAD_DRAWS) for period in demand]).T:
            loads = market.loads + change[:, None] * market.values()["load_share"]
            try:
                moves.append(
                    clear_market(with_servable_demand(replace(market, loads=loads)), play.offers).price - central
                )
            except InputError:
                warn("Some likely levels of demand cannot be served, and are missing from price_p10 and price_p90.")
    prices = price + np.add.outer(errors if len(errors) else np.zeros(1), moves or [0 * price]).reshape(-1, len(price))
    rules = Rules.of(stage.scenario.settings)
    return np.clip(prices, rules.price_floor, rules.price_cap)


def with_band(table: pd.DataFrame, name: str, samples: Array) -> pd.DataFrame:
    """The table with P10 and P90 of these samples. They widen any band that it has, and hold the mean itself."""
    low, high = np.quantile(samples, [0.1, 0.9], axis=0)
    so_far = table.filter([name, f"{name}_p10", f"{name}_p90"])
    ends = {f"{name}_p10": np.minimum(low, so_far.min(axis=1)), f"{name}_p90": np.maximum(high, so_far.max(axis=1))}
    return table.assign(**ends)
