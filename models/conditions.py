"""Equation (1): the clearing model's optimality conditions, which the best response and the Nash model share.

The numbers in them come from the compiled clearing model. Whatever that model holds beyond the paper's market, such
as a network, enters through the block `model.rest`. In the paper's market each of its terms is zero.

The marginal set I, the last line of (1), is the suppliers whose `below` and `above` are zero. Solving `on_bid_curve`
and `balance` for them gives (2), which `ifmarket/market/pool.py` computes directly.
"""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from ifmarket.models.kkt.bounds import add_bounds, line_limits
from ifmarket.models.kkt.rest import add_rest
from ifmarket.models.program import BiddingGame


def market_model(name: str, game: BiddingGame) -> Any:
    """A model that holds the market's data."""
    model, program = pyo.ConcreteModel(name), game.program
    model.suppliers = pyo.Set(initialize=game.suppliers)

    def by_supplier(values: Any) -> dict[str, float]:
        return dict(zip(game.suppliers, values.tolist(), strict=False))

    model.beta = pyo.Param(model.suppliers, initialize=by_supplier(program.slope), mutable=True, doc="beta_i")
    model.p_min = pyo.Param(model.suppliers, initialize=by_supplier(program.lower), mutable=True, doc="P_i^min")
    model.p_max = pyo.Param(model.suppliers, initialize=by_supplier(program.upper), mutable=True, doc="P_i^max")
    model.demand = pyo.Param(initialize=game.demand, mutable=True, doc="Q^forecast")
    model.alpha_min = pyo.Param(initialize=game.alpha_min, mutable=True, doc="0 in the paper")
    model.alpha_max = pyo.Param(initialize=game.alpha_max, mutable=True, doc="alpha bar")
    model.loss_factor = pyo.Param(model.suppliers, initialize=game.loss_factor, default=1)
    model.lines = pyo.Set(initialize=list(line_limits(program)), doc="Those that have a limit")
    model.line_limit = pyo.Param(model.lines, initialize=line_limits(program), mutable=True, doc="MW, either way")
    model.with_min = pyo.Set(initialize=[i for i in model.suppliers if math.isfinite(model.p_min[i].value)])
    model.with_max = pyo.Set(initialize=[i for i in model.suppliers if math.isfinite(model.p_max[i].value)])
    return model


def add_clearing_conditions(model: Any, game: BiddingGame, alpha: Mapping[str, Any], big_m_scale: float) -> None:
    """Make `dispatch` and `price` the market's outcome at the bids `alpha`, which may be variables."""
    big_m = add_bounds(model, game, big_m_scale)
    model.dispatch = pyo.Var(model.suppliers, bounds=lambda _, i: big_m.of_dispatch(i), doc="P_i")
    model.price = pyo.Var(bounds=big_m.of_price(), doc="R. On a network, the load-weighted price")
    model.below = pyo.Var(
        model.with_min, bounds=lambda _, i: big_m.of_below(i), doc="How far R is below alpha_i + beta_i P_i^min"
    )
    model.above = pyo.Var(
        model.with_max, bounds=lambda _, i: big_m.of_above(i), doc="How far R is above alpha_i + beta_i P_i^max"
    )
    add_rest(model, game)

    @model.Constraint(model.suppliers)
    def on_bid_curve(m: Any, i: str) -> Any:
        """R = alpha_i + beta_i P_i for a marginal supplier: (1), first line."""
        beyond_limit = (m.above[i] if i in m.with_max else 0) - (m.below[i] if i in m.with_min else 0)
        return m.price + m.rest.value[i] == alpha[i] + m.beta[i] * m.dispatch[i] + beyond_limit

    @model.Constraint()
    def balance(m: Any) -> Any:
        """The sum of all P_i, marginal or at a limit, is Q^forecast: (1), second and third lines."""
        return sum(m.dispatch[i] for i in m.suppliers) + m.rest.supply == m.demand

    def at_minimum(m: Any, i: str) -> Any:
        """The set I-underbar of (1), fourth line: at P_i^min, and only there, R is at or below the bid."""
        return complements(m.dispatch[i] >= m.p_min[i], m.below[i] >= 0)

    def at_maximum(m: Any, i: str) -> Any:
        """The set I-overbar of (1), fourth line: at P_i^max, and only there, R is at or above the bid."""
        return complements(m.dispatch[i] <= m.p_max[i], m.above[i] >= 0)

    model.at_minimum = Complementarity(model.with_min, rule=at_minimum)
    model.at_maximum = Complementarity(model.with_max, rule=at_maximum)
    model.unproven = big_m.unproven(model)
