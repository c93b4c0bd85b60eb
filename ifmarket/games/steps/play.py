"""Playing the steps game: the market cleared with each owner's impact, and its tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from ifmarket import thresholds
from ifmarket.caveats import warn
from ifmarket.context import Context
from ifmarket.games.stage import Play, Stage
from ifmarket.games.status import EQUILIBRIUM, PREDICTED, without_regret
from ifmarket.games.steps.equilibrium import best_response_gains, offered_steps, regrets_of, warn_of_rights
from ifmarket.market.clearing import clear_market
from ifmarket.market.losses import owner_factors, warn_of_mixed_factors
from ifmarket.market.outcome_tables import TIMED_OUT, outcome_tables
from ifmarket.market.regret import regret_share
from ifmarket.market.state import Outcome, is_marginal


def play_steps(stage: Stage, context: Context) -> Play:
    """A unit's bid is the price of its first step above minimum load."""
    scenario, market, names = stage.scenario, stage.market, np.array(stage.market.units)
    solver = context.solver_for("equilibrium", scenario)
    outcome = clear_market(market, stage.bids, solver, context.executor)
    offers = stage.bids if market.beta.any() else offered_steps(stage, outcome)
    tables = outcome_tables(stage.horizon, market, stage.bids, outcome)
    warn_of_mixed_factors(scenario, list(market.impact))
    warn_of_rights(market)
    if "commitment" in tables:
        warn("The equilibrium holds for the units that are on. An owner might gain by starting or stopping one.")

    columns = without_regret(PREDICTED) if stage.is_revealed else _regrets(stage, outcome, "commitment" not in tables)
    columns["status"] = np.where(tables["market"].get("status", "") == TIMED_OUT, TIMED_OUT, columns["status"])
    gain = np.nan
    if market.is_pool and not market.beta.any():
        gains = best_response_gains(replace(stage, market=replace(market, impact={})), offers, outcome)
        gain = (gains * owner_factors(scenario).to_numpy()).max(axis=1)
    is_at_cap = is_marginal(outcome.dispatch, *market.limits) & (outcome.unit_price >= market.alpha_max)
    at_cap = ["; ".join(names[row]) for row in is_at_cap]
    tables["market"] = tables["market"].assign(at_cap=at_cap, **columns, best_response_gain=gain)
    bids = np.clip(stage.bids.alpha[:, stage.first] + stage.markups(outcome), market.alpha_min, market.alpha_max)
    tables |= {"bids": stage.in_own_money(bids), "profits": stage.profit_table(outcome)}
    return Play(stage, offers, outcome, tables, solver)


def _regrets(stage: Stage, outcome: Outcome, is_convex: bool) -> dict[str, Any]:
    """With commitment, the regret is that of the units that are on, so it is only a lower bound."""
    regrets = regrets_of(stage, outcome) * owner_factors(stage.scenario).to_numpy()
    share = regret_share(regrets, stage.net_profits(outcome) @ stage.market.holdings)
    return {
        "regret": regrets.max(axis=1),
        "regret_share": share,
        "regret_proven": is_convex,
        "status": np.where(share > thresholds.FAR_REGRET, "approximate", EQUILIBRIUM),
    }
