"""`simulate`: a history from known costs."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifmarket import thresholds
from ifmarket.commands.convergence import TRY_STEPS, out_of_time
from ifmarket.commands.outcome_tables import auction_notes, outcome_tables
from ifmarket.commands.result import distinct, record
from ifmarket.commands.step_bidding import Costs, plays_steps, step_game_for
from ifmarket.errors import InputError, SolveError, counted
from ifmarket.games.lines.equilibrium.nash import Converged, converged_bids, find_equilibrium
from ifmarket.games.lines.known_costs import Game, known_game
from ifmarket.inputs.consistency import HISTORY
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.inputs.settings import COUNT, NOT_NEGATIVE, WHOLE, faults
from ifmarket.market.assembly import demand_of, market_of
from ifmarket.market.clearing import clear_market
from ifmarket.market.losses import at_node, note_mixed_factors, unit_factors
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import Solver, SolverChoice, for_edits, solver_for

PAPER_PERIODS = 200
PAPER_RANGES = {"demand": (50.0, 100.0), "fuel_price": (10.0, 30.0)}
MOST_REDRAWS = 5
OUTCOMES = ("dispatch", "prices", "shadow_prices")
BY_PERIOD = ("availability", "contracts", "loads")


def simulate(
    scenario: Scenario,
    *,
    periods: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
    game: str | None = None,
    costs: Costs | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Scenario:
    """The scenario with a history of equilibrium bids, each multiplied by 1 + u for u uniform within `noise`.

    The periods are the scenario's own. If it has too few, or has ranges under `[simulate]`, they are drawn at random.
    Those in which the search did not converge are left out and counted. A drawn one is drawn again.

    `game` and `costs` are as for `equilibrium`, but costs other than those in suppliers.csv are for the steps game.
    """
    options: dict[str, Any] = {"periods": periods, "noise": noise, "seed": seed}
    if problems := faults(options, {"periods": COUNT, "noise": NOT_NEGATIVE, "seed": WHOLE}, "simulate"):
        raise InputError(*problems)
    if noise >= 1:
        raise InputError(f"simulate: noise is a share, so 1% is 0.01. It must be below 1, not {noise}.")
    notes, chosen = warnings_of(scenario), solver_for("equilibrium", scenario.settings, solver)
    random = np.random.default_rng(seed)
    stage = _stage(scenario, periods, random, notes)
    more: dict[str, Any]
    origin = {
        "command": "simulate",
        **record(scenario, chosen, "closed-form", **options | {"periods": len(stage.market)}),
    }
    if plays_steps(scenario, game, costs):
        history, more = _under_steps(stage, costs, noise, random, chosen, executor, notes), {"game": "steps"}
    elif costs is not None:
        raise InputError("simulate: the paper's game takes its costs from suppliers.csv. Put them there.")
    else:
        redraw = partial(_stage, scenario, periods, random, notes) if _draws(scenario, periods) else None
        history, counts = _under_lines(stage, redraw, noise, random, chosen, executor, progress, notes)
        more = {"game": "lines", "convergence": counts}
    history.warnings, history.origin = distinct(notes), origin | more
    return history


def _under_steps(
    stage: Scenario,
    costs: Costs | None,
    noise: float,
    random: np.random.Generator,
    solver: Solver | None,
    executor: Executor | None,
    notes: list[str],
) -> Scenario:
    referred = at_node(stage)
    game = step_game_for(referred, stage.market, costs, notes)
    note_mixed_factors(stage, list(game.market.impact), notes)
    errors = random.uniform(-noise, noise, game.market.lower.shape)
    game = game.bidding(game.bids.alpha * (1 + errors[:, game.bids.unit]))
    outcome = clear_market(game.market, game.bids, solver, executor)
    tables = outcome_tables(referred, game.table, game.market, game.bids, outcome)
    notes[:0] = auction_notes(stage, tables)
    return _with_outcomes(stage, tables)


def _with_outcomes(stage: Scenario, tables: dict[str, Any], **more: Any) -> Scenario:
    market = tables["market"].drop(columns=["cost", "served", "shed", "gap", "status"], errors="ignore")
    return stage.replace(market=market, **{name: tables.get(name) for name in OUTCOMES}, **more)


def _under_lines(
    stage: Scenario,
    redraw: Callable[[], Scenario] | None,
    noise: float,
    random: np.random.Generator,
    solver: Solver | None,
    executor: Executor | None,
    progress: Progress | None,
    notes: list[str],
) -> tuple[Scenario, dict[str, int]]:
    """The history, and the number of periods that converged in each way."""
    game = known_game(at_node(stage), stage.market, notes)
    note_mixed_factors(stage, list(game.market.owners), notes)
    errors, limits = random.uniform(-noise, noise, game.costs.shape), _limits_of(game)
    search = partial(_converged, stage.settings.search_seconds, solver, executor, progress)
    tries = [search(game.market, game.costs)]
    bids, is_found = tries[0].bids.copy(), tries[0].is_found.copy()
    while redraw and 0 < is_found.sum() < len(is_found) and len(tries) <= MOST_REDRAWS:
        rows = np.flatnonzero(~is_found)
        stage = _with_periods(stage, redraw(), game.table.index[rows])
        game = known_game(at_node(stage.replace(settings=limits)), stage.market, [])
        tries.append(search(game.market.take(rows), game.costs[rows]))
        bids[rows], is_found[rows] = tries[-1].bids, tries[-1].is_found
    counts = _counted(stage, Converged(*map(np.concatenate, zip(*tries, strict=True))), notes)
    bids = np.clip(bids * (1 + errors), game.market.alpha_min, game.market.alpha_max)[is_found]
    market, table = game.market.take(is_found), game.table[is_found]
    stage = _without(stage, game.table.index[~is_found])

    tables = outcome_tables(at_node(stage), table, market, Offers.of_lines(market, bids), clear_market(market, bids))
    notes[:0] = auction_notes(stage, tables)
    own_bids = market.by_unit(bids * unit_factors(stage).to_numpy())
    return _with_outcomes(stage, tables, settings=limits, bids=own_bids), counts


def _limits_of(game: Game) -> dict[str, float]:
    return {"alpha_min": game.market.alpha_min, "alpha_max": game.market.alpha_max}


def _converged(
    seconds: float,
    solver: Solver | None,
    executor: Executor | None,
    progress: Progress | None,
    market: Market,
    costs: Array,
) -> Converged:
    if not market.is_pool and for_edits("equilibrium", solver) is None:
        return converged_bids(market, costs, executor, progress, seconds)
    search = find_equilibrium(market, costs, "kkt", solver, executor, progress)
    is_equilibrium, never = search.status == "equilibrium", np.zeros(len(market), bool)
    return Converged(search.bids, search.is_local, is_equilibrium, never, search.is_late)


def _counted(scenario: Scenario, found: Converged, notes: list[str]) -> dict[str, int]:
    """How many of the periods tried are of each kind."""
    tried = len(found.bids)
    kinds = {
        "equilibrium": found.is_equilibrium,
        "local": found.is_found & ~found.is_near & ~found.is_equilibrium,
        "near": found.is_near,
        "left_out": ~found.is_found,
        "out_of_time": found.is_late,
    }
    counts = {kind: int(where.sum()) for kind, where in kinds.items()}
    late = [out_of_time(scenario, counts["out_of_time"])] if counts["out_of_time"] else []
    if not found.is_found.any():
        lack = f"The search for an equilibrium converged in none of {counted(tried, 'period')}, and none may exist."
        raise SolveError(" ".join([f"{lack} There is no history to write.", *late, TRY_STEPS]))
    if counts["left_out"]:
        notes.append(
            f"The search for an equilibrium did not converge in {counts['left_out']:,} of {tried:,} periods. "
            f"They are left out of the history. {TRY_STEPS}"
        )
    if counts["local"]:
        notes.append(
            f"In {counted(counts['local'], 'period')} the bids meet the first-order conditions, but an owner may gain "
            "from a distant change. `equilibrium` gives each period's regret."
        )
    if counts["near"]:
        notes.append(
            f"In {counted(counts['near'], 'period')} the bids converged on a kink, and are only near an equilibrium: "
            f"a small change gains an owner up to {thresholds.FAR_REGRET:.0%} of its profit, and a distant one was not "
            "tried. `equilibrium` gives each period's regret."
        )
    notes += late
    return counts


def _with_periods(scenario: Scenario, other: Scenario, periods: pd.Index) -> Scenario:
    """The scenario with these periods taken from another draw."""
    tables = {name: table.copy() for name in ("market", *BY_PERIOD) if (table := getattr(scenario, name)) is not None}
    for name, table in tables.items():
        table.loc[periods] = getattr(other, name).reindex(index=periods, columns=table.columns)
    return scenario.replace(**tables)


def _without(scenario: Scenario, periods: pd.Index) -> Scenario:
    """Rows for a period that the forecast has too are kept for it."""
    unused = periods if scenario.forecast is None else periods.difference(scenario.forecast.index)
    tables = {name: table for name in BY_PERIOD if (table := getattr(scenario, name)) is not None}
    kept = {name: table.drop(unused, errors="ignore") for name, table in tables.items()}
    return scenario.replace(market=scenario.market.drop(periods), **kept) if len(periods) else scenario


def _own_periods(scenario: Scenario) -> pd.DataFrame:
    return scenario.market if len(scenario.market) or scenario.forecast is None else scenario.forecast


def _draws(scenario: Scenario, periods: int | None) -> bool:
    source = _own_periods(scenario)
    is_enough = len(source) >= (periods or 1) and not np.isnan(demand_of(scenario, source)).all()
    return bool(scenario.settings.simulate) or not is_enough


def _stage(scenario: Scenario, periods: int | None, random: np.random.Generator, notes: list[str]) -> Scenario:
    """The scenario with the periods to simulate as its market table, and no outcomes."""
    source = _own_periods(scenario)
    table = source.drop(columns="price", errors="ignore").assign(demand=demand_of(scenario, source))
    blank = dict.fromkeys([*HISTORY, "shadow_prices"])
    if not _draws(scenario, periods):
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
