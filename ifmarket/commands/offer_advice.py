"""A supplier's offers under uncertainty, as `run` and `respond` give them."""

import numpy as np
import pandas as pd

from ifmarket.caveats import Urgent
from ifmarket.commands.monitoring import THRESHOLDS, screen_of
from ifmarket.errors import counted, listing
from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.settings import options_for
from ifmarket.market.assembly import column_of
from ifmarket.models.data import Array
from ifmarket.offering.position import Position
from ifmarket.offering.rules import Rules
from ifmarket.offering.strategy import Strategy, Uncertainty, best_offers
from ifmarket.offering.views import with_price_limits
from ifmarket.solvers.catalog import SolverChoice, solver_for


def states_uncertainty(scenario: Scenario, table: pd.DataFrame) -> bool:
    """Whether the user asks for more than the paper's best response, which knows demand and has no other limits."""
    is_uncertain = scenario.demand_scenarios is not None or column_of(table, "demand_sd", 0).any()
    return bool(is_uncertain or {"risk", "max_markup"} & scenario.settings.offers.keys())


def advised_offers(
    scenario: Scenario, view: tuple[Position, Uncertainty], prices: Array, solver: SolverChoice, notes: list[str]
) -> Strategy:
    """`prices` are the past ones, from which a floor and a cap are taken if the settings have none."""
    position, uncertainty = view
    rules = with_price_limits(Rules.of(scenario.settings), prices, notes)
    strategy = best_offers(position, uncertainty, rules, solver_for("offer", scenario.settings, solver))
    costs, names = position.costs, np.array(position.market.units)
    is_dear = ((costs.alpha > rules.price_cap) & (costs.upper > 0)).any(axis=0) & position.own[costs.unit]
    if is_dear.any():
        notes.append(
            f"Some MW of {listing(np.unique(names[costs.unit[is_dear]]))} cost more than the cap, and are not offered."
        )
    if not any(errors.sd for errors in uncertainty.demand):
        notes.append("The offers take demand as certain. Give its standard deviation as demand_sd in forecast.csv.")
    if not position.market.is_pool:
        notes.append(
            "The offers answer one residual demand curve for all the supplier's buses, traced with its units in merit "
            "order. All of an error in demand is taken to fall on it. They were not tested on recent days."
        )
    if rules.mw_tick:
        notes.append(f"Steps were cut down to multiples of {rules.mw_tick:g} MW. The expected figures are before that.")
    if strategy.share < 1:
        notes.append(f"The offers keep {strategy.share:.0%} of the best markups, because {strategy.reason}.")
    _warn_of_screen(scenario, strategy, notes)
    return strategy


def _warn_of_screen(scenario: Scenario, strategy: Strategy, notes: list[str]) -> None:
    exceeds, periods = screen_of(options_for("monitor", scenario.settings, THRESHOLDS)), strategy.periods
    conduct = np.array([exceeds("conduct", cost + markup, cost).any() for markup, cost in strategy.markups])
    both = conduct & exceeds("impact", periods["price"].to_numpy(), periods["price_at_cost"].to_numpy())
    if conduct.any():
        notes.append(
            Urgent(
                f"These offers would fail the monitor's conduct screen in {counted(conduct.sum(), 'period')}, and its "
                f"impact screen too in {both.sum():,}. max_markup under [offers] limits them."
            )
        )
