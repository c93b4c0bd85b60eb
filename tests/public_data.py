"""The public histories whose true costs are known, and how an estimate is scored against them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ifmarket

OFFERS = " with offers"
WITH_TRUTH = [
    "rts-plexos",
    "rts-plexos-network",
    "assume-naive",
    "assume-naive" + OFFERS,
    "assume-flexable",
    "assume-flexable" + OFFERS,
]


def load(data, name):
    folder = data / name.removesuffix(OFFERS)
    scenario = ifmarket.load_scenario(folder)
    if name.endswith(OFFERS):
        return scenario.replace(offers=pd.read_csv(folder / "reference" / "offers.csv.gz"))
    return scenario


@dataclass
class CostScores:
    """`close` counts the costs within 5%. `markup` is the largest owner's, as a share of the mean price."""

    costed: int
    close: int
    median_error: float
    held: float
    median_width: float
    markup: float
    gas_heat_rate_error: float


def cost_scores(data, name, found):
    folder, costs = data / name.removesuffix(OFFERS), found.costs
    truth = pd.read_csv(folder / "reference" / "true_costs.csv", index_col="supplier").reindex(costs.index)
    cost, low, high = truth["mc_mean"], costs["marginal_cost_low"], costs["marginal_cost_high"]
    errors = (costs["marginal_cost"] / cost - 1).abs().dropna()
    is_held = cost.between(low.fillna(-np.inf), high.fillna(np.inf))[cost.notna() & (low.notna() | high.notna())]
    scenario = found.scenario
    price = scenario.market["price"].mean() if scenario.prices is None else scenario.prices.mean(axis=None)
    heat_rates = (costs["theta2"] / truth["heat_rate"] - 1).abs()[scenario.suppliers["fuel"] == "gas"].dropna()
    return CostScores(
        costed=len(errors),
        close=int((errors <= 0.05).sum()),
        median_error=errors.median(),
        held=is_held.mean(),
        median_width=((high - low) / cost)[errors.index].median(),
        markup=found.conduct["markup"].abs().max() / price,
        gas_heat_rate_error=heat_rates.median() if len(heat_rates) else np.nan,
    )


def with_true_costs(data, name, owner):
    """The history, with one owner's true costs in suppliers.csv."""
    scenario = load(data, name)
    truth = pd.read_csv(data / name.removesuffix(OFFERS) / "reference" / "true_costs.csv", index_col="supplier")
    own = truth.loc[scenario.units_of(owner), ["theta1", "heat_rate", "theta_carbon_price"]]
    return scenario.replace(suppliers=scenario.suppliers.join(own.rename(columns={"heat_rate": "theta2"})))


def profit_backtest(data, name, owner, **options):
    offers = data / name.removesuffix(OFFERS) / "reference" / "offers.csv.gz"
    scenario = with_true_costs(data, name, owner)
    return ifmarket.backtest(scenario, supplier=owner, demand_error=0.03, against=offers, **options)


def before_last_day(scenario, periods=24):
    """The history without its last periods, whose demand and fuel prices become the forecast."""
    past, ahead = scenario.market.index[:-periods], scenario.market.index[-periods:]
    forecast = scenario.market.loc[ahead].drop(columns="price")
    if "demand" not in forecast:
        forecast["demand"] = scenario.dispatch.loc[ahead].sum(axis=1)
    return scenario.replace(market=scenario.market.loc[past], dispatch=scenario.dispatch.loc[past], forecast=forecast)
