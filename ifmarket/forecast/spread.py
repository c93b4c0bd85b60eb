"""The prices that may come in place of the expected one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.caveats import warn
from ifmarket.errors import InputError
from ifmarket.games.stage import Play
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import with_servable_demand
from ifmarket.market.clearing import clear_market
from ifmarket.models.data import Array
from ifmarket.offering.rules import Rules
from ifmarket.offering.scenarios import demand_errors


def errors_to_expect(errors: pd.Series, days: int) -> Array:
    """Past errors, widened for the few days that they come from. A day's errors go together, so days are what count."""
    return errors.dropna().to_numpy() * np.sqrt((days + 1) / max(days - 1, 1))


def likely_prices(play: Play, price: Array) -> Array:
    """Equally likely prices by periods: the expected `price`, moved by each likely demand and each past error."""
    stage, market = play.stage, replace(play.stage.market, impact={})
    demand, errors, moves = demand_errors(stage.horizon, market.demand), stage.horizon.price_errors, []
    if any(period.sd for period in demand) and not stage.horizon.is_demand_predicted:  # else the errors hold it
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


def band_of(price: Array, errors: Array, scenario: Scenario) -> Array:
    """P10 and P90 of a price that has these errors. They hold the price itself."""
    rules, (low, high) = Rules.of(scenario.settings), np.quantile(errors if len(errors) else [0.0], [0.1, 0.9])
    ends = np.clip([price + low, price + high], rules.price_floor, rules.price_cap)
    return np.array([np.minimum(ends[0], price), np.maximum(ends[1], price)])


def with_band(table: pd.DataFrame, name: str, samples: Array) -> pd.DataFrame:
    """The table with P10 and P90 of these samples. They widen any band that it has, and hold the mean itself."""
    low, high = np.quantile(samples, [0.1, 0.9], axis=0)
    so_far = table.filter([name, f"{name}_p10", f"{name}_p90"])
    ends = {f"{name}_p10": np.minimum(low, so_far.min(axis=1)), f"{name}_p90": np.maximum(high, so_far.max(axis=1))}
    return table.assign(**ends)
