"""`simulate`: a history from known costs."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.outcome_tables import outcome_tables
from ifmarket.commands.result import distinct, record
from ifmarket.errors import InputError, counted
from ifmarket.inputs.consistency import HISTORY
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.inputs.settings import COUNT, NOT_NEGATIVE, WHOLE, faults
from ifmarket.market.assembly import demand_of, market_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.game import known_game
from ifmarket.market.nash import find_equilibrium
from ifmarket.market.pieces import Pieces
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice, solver_for

PAPER_PERIODS = 200
PAPER_RANGES = {"demand": (50.0, 100.0), "fuel_price": (10.0, 30.0)}
BY_PERIOD = ("availability", "contracts", "loads")


def simulate(
    scenario: Scenario,
    *,
    periods: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Scenario:
    """The scenario with a history of equilibrium bids, each multiplied by 1 + u for u uniform within `noise`.

    The periods are the scenario's own. If it has too few, or has ranges under `[simulate]`, they are drawn at random.
    """
    options: dict[str, Any] = {"periods": periods, "noise": noise, "seed": seed}
    if problems := faults(options, {"periods": COUNT, "noise": NOT_NEGATIVE, "seed": WHOLE}, "simulate"):
        raise InputError(*problems)
    if noise >= 1:
        raise InputError(f"simulate: noise is a share, so 1% is 0.01. It must be below 1, not {noise}.")
    notes, chosen = warnings_of(scenario), solver_for("equilibrium", scenario.settings, solver)
    random = np.random.default_rng(seed)
    stage = _stage(scenario, periods, random, notes)
    game = known_game(stage, stage.market, notes)
    market = game.market
    checks_regret = market.is_pool or chosen is not None
    search = find_equilibrium(market, game.costs, "kkt", chosen, executor, progress, checks_regret=checks_regret)
    if not checks_regret:
        notes.append("Bids meet the first-order conditions. Name a solver to have each period's regret checked too.")
    if not search.converged.all():
        lack = "equilibrium" if checks_regret else "point that meets every owner's first-order conditions"
        notes.append(
            f"No {lack} was found in {counted((~search.converged).sum(), 'period')}. They hold the nearest bids found."
        )
    errors = random.uniform(-noise, noise, search.bids.shape)
    bids = np.clip(search.bids * (1 + errors), market.alpha_min, market.alpha_max)

    tables = outcome_tables(stage, game.table, market, Pieces.of_lines(market, bids), clear_market(market, bids))
    history = stage.replace(
        settings={"alpha_min": market.alpha_min, "alpha_max": market.alpha_max},
        market=tables["market"].drop(columns=["cost", "served"], errors="ignore"),
        bids=market.by_unit(bids),
        **{name: tables.get(name) for name in ("dispatch", "prices", "shadow_prices")},
    )
    history.warnings = distinct(notes)
    history.origin = {
        "command": "simulate",
        **record(scenario, chosen, "closed-form", **options | {"periods": len(market)}),
    }
    return history


def _stage(scenario: Scenario, periods: int | None, random: np.random.Generator, notes: list[str]) -> Scenario:
    """The scenario with the periods to simulate as its market table, and no outcomes."""
    source = scenario.market if len(scenario.market) or scenario.forecast is None else scenario.forecast
    table = source.drop(columns="price", errors="ignore").assign(demand=demand_of(scenario, source))
    blank = dict.fromkeys([*HISTORY, "shadow_prices"])
    if not scenario.settings.simulate and len(table) >= (periods or 1) and table["demand"].notna().any():
        return scenario.replace(**blank | {"market": table[:periods]})

    count, drawn = periods or PAPER_PERIODS, {}
    uses_fuel = "theta2" in scenario.suppliers and not table.filter(like="fuel_price").shape[1]
    for column in ["demand", *["fuel_price"] * uses_fuel, *table.columns.drop("demand")]:
        low, high = _range(scenario, column, table.reindex(columns=[column])[column], notes)
        drawn[column] = random.uniform(low, high, count)
    market = pd.DataFrame(drawn, pd.RangeIndex(1, count + 1, name="period"))
    tables = {"market": market}
    if any(getattr(scenario, name) is not None for name in BY_PERIOD):
        tables |= _resampled(scenario, source, market, random)
    return scenario.replace(**blank | tables)


def _range(scenario: Scenario, column: str, seen: pd.Series, notes: list[str]) -> tuple[float, float]:
    if column in scenario.settings.simulate:
        return tuple(scenario.settings.simulate[column])
    if column == "demand" and seen.nunique() == 1:
        low, high = 0.7 * seen.max(), seen.max()
    elif seen.notna().any():
        low, high = seen.min(), seen.max()
    else:
        low, high = PAPER_RANGES["demand" if column == "demand" else "fuel_price"]
    notes.append(f"{column} was drawn between {low:.6g} and {high:.6g}.")
    return low, high


def _resampled(
    scenario: Scenario, source: pd.DataFrame, market: pd.DataFrame, random: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Each drawn period takes the outages, contracts and load shares of one of the scenario's own."""
    own = market_of(scenario, source, [])
    rows = random.integers(len(own), size=len(market))
    tables = {}
    if scenario.forecast is not None:  # renumbered, so that its periods follow the drawn ones
        later = pd.RangeIndex(len(market) + 1, len(market) + 1 + len(scenario.forecast), name="period")
        tables["forecast"] = scenario.forecast.set_axis(later)
    for name in (name for name in BY_PERIOD if getattr(scenario, name) is not None):
        given = getattr(scenario, name)
        past = given.reindex(own.periods[rows]).set_axis(market.index)
        if name == "loads":
            past = past.fillna(given.mean())
            past = past.mul(market["demand"] / past.sum(axis=1), axis=0)
        future = (
            []
            if scenario.forecast is None
            else [given.reindex(scenario.forecast.index).set_axis(later).dropna(how="all")]
        )
        tables[name] = pd.concat([past, *future])
    return tables
