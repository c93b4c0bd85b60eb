"""The Pyomo models, built from a scenario and handed over unsolved, to be edited, written or solved.

Their money is referred to the price's node: a unit's costs and bids are its own over its loss factor.
"""

from typing import Any

from ifmarket.api.estimate import Costs, given_costs
from ifmarket.errors import InputError, check_choice
from ifmarket.games.choice import estimation_options
from ifmarket.games.lines.equilibrium import nash, response
from ifmarket.games.lines.estimation import estimators, inverse_lp
from ifmarket.games.lines.estimation.findings import set_up
from ifmarket.games.lines.game import Lines
from ifmarket.games.lines.known_costs import response_stage
from ifmarket.games.own_costs import owner_of
from ifmarket.games.steps.estimation.fit import lost_profit_of
from ifmarket.history.record import read_record
from ifmarket.inputs.scenario import Scenario
from ifmarket.market import day_auction, solved_model
from ifmarket.market.horizon import Horizon, position_of
from ifmarket.market.losses import at_node
from ifmarket.market.submitted import bid_market
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.alias import VariableAlias
from ifmarket.solvers.guard import add_guard

ESTIMATORS = {
    "inverse-lp": inverse_lp.build_inverse,
    "least-squares": estimators.build_least_squares,
    "minimax": estimators.build_minimax,
    "robust": estimators.build_robust,
}


def build_clearing(scenario: Scenario, period: Any = None) -> Any:
    """The clearing model of one period, by default the first that `clear` would take."""
    _, market, pieces = bid_market(at_node(scenario))
    return solved_model.build_clearing(market, pieces, position_of(market.periods, period))


def build_day(scenario: Scenario, period: Any = None) -> Any:
    """The auction of the day that holds a period, by default the first. Earlier days are cleared to give its start."""
    _, market, pieces = bid_market(at_node(scenario))
    if not market.is_coupled:
        raise InputError("Nothing ties this scenario's periods together, so use build_clearing for each of them.")
    return day_auction.day_of(market, pieces, position_of(market.periods, period))


def build_best_response(scenario: Scenario, supplier: str, period: Any = None, *, reach: float = 10) -> Any:
    """A supplier's or owner's problem (3) against bids.csv. On a network, `reach` widens the bounds on prices."""
    stage, owner, bids = response_stage(at_node(scenario), supplier)
    t = position_of(stage.market.periods, period)
    model = response.build_best_response(stage.market, t, owner, stage.cost_or_bid, bids, reach, keeps_every_line=True)
    add_guard(model)
    return model


def build_nash(scenario: Scenario, period: Any = None, *, costs: Costs | None = None, reach: float = 10) -> Any:
    """The stacked KKT conditions of one period, by default the first that `equilibrium` would take."""
    scenario = at_node(screened(scenario))
    stage = Lines().at_costs(Horizon.to_bid(scenario), given_costs(scenario, costs))
    t = position_of(stage.market.periods, period)
    model = nash.build_nash(stage.market, t, stage.cost_or_bid, reach, keeps_every_line=True)
    add_guard(model)
    return model


def build_inverse(scenario: Scenario, method: str = "inverse-lp") -> Any:
    """An estimator's model on the whole history: "inverse-lp", "least-squares", "minimax" or "robust"."""
    check_choice("model", method, ESTIMATORS)
    scenario = at_node(screened(scenario))
    problem = set_up(scenario, estimation_options(scenario, game="lines", method=method)).problem
    if not problem.units:
        raise InputError("No supplier was marginal in enough usable periods to build the model from.")
    model = ESTIMATORS[method](problem, problem.is_observed)
    if model.component("cap_dual") is not None:
        model.slack = VariableAlias(model.cap_dual)
    return model


def build_lost_profit(scenario: Scenario, supplier: str) -> Any:
    """The steps game's estimator for the owner of a supplier, with the steps that held-out days chose."""
    scenario = at_node(screened(scenario))
    record, options = read_record(scenario), estimation_options(scenario)
    return lost_profit_of(record, options["bounds"], owner_of(scenario, supplier))
