"""`respond` and `equilibrium`."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.commands.clearing import Clearing, bid_market
from ifmarket.commands.convergence import caveat, search_notes
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.offer_advice import advised_offers, states_uncertainty
from ifmarket.commands.outcome_tables import auction_notes, no_load_costs, outcome_tables, paid_to_units
from ifmarket.commands.result import amount, distinct, per_hour, record
from ifmarket.commands.step_bidding import (
    CONJECTURE,
    Costs,
    are_steps,
    plays_steps,
    step_game_for,
    step_tables,
    table_of,
)
from ifmarket.errors import InputError, check_choice, counted, listing
from ifmarket.games.lines.equilibrium.nash import METHODS, check_slopes, find_equilibrium
from ifmarket.games.lines.equilibrium.response import best_response
from ifmarket.games.lines.estimation.history import History, read_history
from ifmarket.games.lines.known_costs import Game, known_game, periods_to_bid
from ifmarket.games.lines.stage import fitted_game
from ifmarket.games.steps.equilibrium import StepGame
from ifmarket.inputs.scenario import Scenario, warnings_of
from ifmarket.market.assembly import column_of, coupling_of, refuse_coupling, require_slopes, with_bid_limits
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import costs_from
from ifmarket.market.losses import as_given, at_node, note_mixed_factors, owner_factors, to_node, unit_factors
from ifmarket.market.offers import Offers
from ifmarket.market.regret import regret_share
from ifmarket.market.state import Outcome, unit_profits
from ifmarket.models.data import Array
from ifmarket.offering.views import under_lines
from ifmarket.parallel import Progress, each
from ifmarket.screening.pipeline import screened
from ifmarket.solvers.catalog import Solver, SolverChoice, solver_for


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Response(Clearing):
    """A `Clearing` with all `bids`, and each unit's `profits` at spot prices, empty where its cost is not known.

    Where the forecast says how uncertain demand is, `offers` are the supplier's best steps under that uncertainty.
    """

    command = "respond"
    bids: pd.DataFrame
    profits: pd.DataFrame
    offers: pd.DataFrame | None = None

    def headline(self) -> list[str]:
        owner = self.summary["settings"]["supplier"]
        profit = self.profits[self.scenario.units_of(owner)].sum(axis=1).mean()
        return [f"{owner}'s best bids earn {amount(profit)} {per_hour(self.scenario)} on average.", *super().headline()]

    def views(self) -> dict[str, pd.DataFrame]:
        means = {"bid": self.bids.mean(), "output": self.dispatch.mean(), "profit": self.profits.mean()}
        return {**super().views(), "Means by supplier": pd.DataFrame(means).rename_axis("supplier")}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equilibrium(Response):
    """A `Response` of all owners to each other. `market` also has `status`, `at_cap` and `regret`.

    `regret_share` is that over its owner's profit. Unless `regret_proven`, both are lower bounds.
    """

    command = "equilibrium"

    def headline(self) -> list[str]:
        status = self.market["status"]
        found = f"The bids are an equilibrium in {(status == 'equilibrium').sum():,} of {len(status):,} periods."
        conjecture = f" {CONJECTURE}" if self.summary["game"] == "steps" else ""
        return [f"{found}{conjecture}", *Clearing.headline(self), *caveat(self.market)]

    def views(self) -> dict[str, pd.DataFrame]:
        shown = [
            "demand",
            "price",
            "price_low",
            "price_high",
            "regret",
            "regret_share",
            "status",
            "gap",
            "shed",
            "cost",
        ]
        return super().views() | {"Market": self.market.filter(shown)}


def owner_of(scenario: Scenario, supplier: str, notes: list[str]) -> str:
    owner = str(scenario.owners[scenario.units_of(supplier)[0]])
    if scenario.units_of(owner) != scenario.units_of(supplier):
        notes.append(f"{supplier} belongs to {owner}, which bids its units together. Profits are {owner}'s.")
    return owner


def response_game(scenario: Scenario, supplier: str, notes: list[str]) -> tuple[Game, int, Array]:
    """The game in which only the owner's costs are known, that owner's number, and its rivals' bids."""
    owner = owner_of(scenario, supplier, notes)
    if scenario.bids is None:
        raise InputError(
            "bids.csv is missing. A best response answers the rivals' lines. `equilibrium` needs no bids, "
            "and `run --supplier` works from past step offers or dispatch."
        )
    refuse_coupling(coupling_of(scenario, scenario.bids.index))
    if scenario.offers is not None:
        notes.append("offers.csv was not used: a best response answers the lines in bids.csv.")
        scenario = scenario.replace(offers=None)
    own = (scenario.owners == owner).to_numpy()
    table, market, pieces = bid_market(scenario, notes, own)
    require_slopes(scenario, replace(market, beta=scenario.suppliers.reindex(columns=["beta"])["beta"].to_numpy()))
    check_slopes(market)
    costs = costs_from(scenario, table, scenario.suppliers, own)
    market = with_bid_limits(scenario, market, np.concatenate([pieces.alpha[:, ~own].ravel(), costs[:, own].ravel()]))
    return (
        Game(table, market, np.nan_to_num(costs), ~np.isnan(costs.sum(axis=0))),
        market.owners.index(owner),
        pieces.alpha,
    )


def respond(
    scenario: Scenario, supplier: str, *, solver: SolverChoice = None, executor: Executor | None = None
) -> Response:
    """The most profitable bids of a supplier or owner against everyone else's in bids.csv."""
    scenario = at_node(scenario)
    notes, chosen = warnings_of(scenario), solver_for("respond", scenario.settings, solver)
    game, owner, rivals = response_game(scenario, supplier, notes)
    market, size = game.market, len(rivals) if game.market.is_pool and chosen is None else 4
    batches = [slice(start, start + size) for start in range(0, len(rivals), size)]
    tasks = [(market.take(rows), owner, game.costs[rows], rivals[rows]) for rows in batches]
    bids = np.vstack(list(each(partial(_best_bids, chosen), tasks, executor)))
    outcome = clear_market(market, bids)
    tables = bid_tables(scenario, game, bids, outcome, game.is_known & (market.owner == owner), notes)
    if states_uncertainty(scenario, game.table):
        view = under_lines(scenario, game, bids, market.owner == owner, np.zeros(1))
        prices = np.append(column_of(scenario.market, "price"), outcome.price)
        tables["offers"] = advised_offers(scenario, view, prices, solver, notes).offers
        notes.append("The offers allow for uncertain demand. The other tables are for the forecast demand.")
    limits = {"alpha_min": market.alpha_min, "alpha_max": market.alpha_max}
    summary = record(scenario, chosen, engine_for(game), supplier=market.owners[owner], **limits)
    return Response(scenario=as_given(scenario), warnings=distinct(notes), summary=summary, **tables)


def _best_bids(solver: Solver | None, task: tuple[Any, ...]) -> Array:
    market, owner, costs, bids = task
    return best_response(market, owner, costs, bids, solver)[0]


def note_islands(scenario: Scenario, notes: list[str]) -> None:
    if scenario.prices is not None and scenario.lines is None and scenario.links is None:
        notes.append("Without lines.csv, future price islands cannot be foreseen. Bids are for a single price.")


def game_for(scenario: Scenario, table: pd.DataFrame, costs: Costs | None, notes: list[str]) -> Game:
    """The paper's game."""
    note_islands(scenario, notes)
    if costs is None:
        return known_game(scenario, table, notes)
    estimates = to_node(scenario, table_of(costs))
    if are_steps(estimates):
        notes.append("These costs are steps. The paper's game needs lines, so each rises from its first step.")
        history = read_history(scenario, [])
        assumed = history.units["beta"].reindex(estimates.index)
        estimates = estimates.assign(beta=estimates["beta"].where(estimates["beta"] > 0, assumed))
        return fitted_game(scenario, table, estimates, notes, history)
    seen = costs._findings.record if isinstance(costs, Estimate) and costs.scenario is as_given(scenario) else None
    return fitted_game(scenario, table, estimates, notes, seen if isinstance(seen, History) else None)


def equilibrium(
    scenario: Scenario,
    *,
    method: str = "kkt",
    costs: Costs | None = None,
    game: str | None = None,
    solver: SolverChoice = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Equilibrium:
    """Nash bids for the forecast, else for the history's periods, by the method "kkt" or "iterate".

    `costs` is an estimate, or a table or file like costs.csv. Without it, costs are those in suppliers.csv.
    `game` is "lines" or "steps", and by default the one that the costs were estimated under.
    """
    scenario = at_node(screened(scenario))
    notes = warnings_of(scenario)
    table = periods_to_bid(scenario)
    check_choice("equilibrium method", method, METHODS)
    if plays_steps(scenario, game, costs):
        note_islands(scenario, notes)
        result = play_steps(scenario, step_game_for(scenario, table, costs, notes), solver, executor, notes)[0]
    else:
        result = play(scenario, game_for(scenario, table, costs, notes), method, solver, executor, progress, notes)[0]
    if isinstance(costs, str | Path):
        result.summary["costs_from"] = str(costs)
    return result


def play_steps(
    scenario: Scenario, game: StepGame, solver: SolverChoice, executor: Executor | None, notes: list[str]
) -> tuple[Equilibrium, Outcome]:
    chosen = solver_for("equilibrium", scenario.settings, solver)
    outcome = clear_market(game.market, game.bids, chosen, executor)
    summary = record(scenario, chosen, "closed-form" if game.market.is_pool else "highs") | {"game": "steps"}
    tables = step_tables(scenario, game, outcome)
    notes[:0] = auction_notes(scenario, tables)
    note_mixed_factors(scenario, list(game.market.impact), notes)
    if "commitment" in tables:
        notes.append(
            "The equilibrium holds for the units that are on. An owner might gain by starting or stopping one."
        )
    return Equilibrium(scenario=as_given(scenario), warnings=distinct(notes), summary=summary, **tables), outcome


def play(
    scenario: Scenario,
    game: Game,
    method: str,
    solver: SolverChoice,
    executor: Executor | None,
    progress: Progress | None,
    notes: list[str],
) -> tuple[Equilibrium, Outcome]:
    market, chosen = game.market, solver_for("equilibrium", scenario.settings, solver)
    seconds = scenario.settings.search_seconds
    search = find_equilibrium(market, game.costs, method, chosen, executor, progress, seconds=seconds)
    outcome = clear_market(market, search.bids)
    tables = bid_tables(scenario, game, search.bids, outcome, True, notes)
    profits = _profits(scenario, game, outcome) @ market.holdings
    regrets = search.regrets * owner_factors(scenario).to_numpy()
    tables["market"] = tables["market"].assign(
        regret=regrets.max(axis=1),
        regret_share=regret_share(regrets, profits),
        regret_proven=search.is_proven,
        status=search.status,
    )
    notes += search_notes(scenario, search)
    summary = record(
        scenario, chosen, engine_for(game), method=method, alpha_min=market.alpha_min, alpha_max=market.alpha_max
    ) | {"game": "lines"}
    return Equilibrium(scenario=as_given(scenario), warnings=distinct(notes), summary=summary, **tables), outcome


def engine_for(game: Game) -> str:
    """Away from a single price, an owner of several units needs the best-response model."""
    market = game.market
    return "closed-form" if market.is_pool else "highs" if len(market.owners) == len(market.units) else "pyomo"


def bid_tables(
    scenario: Scenario, game: Game, bids: Array, outcome: Outcome, is_player: Array | bool, notes: list[str]
) -> dict[str, Any]:
    market = game.market
    tables = outcome_tables(scenario, game.table, market, Offers.of_lines(market, bids), outcome)
    is_selling = outcome.dispatch > market.limits[0] + 1e-6
    at_cap = is_player & is_selling & (bids >= market.alpha_max - 1e-6 * (market.alpha_max - market.alpha_min))
    names = np.array(market.units)
    notes[:0] = auction_notes(scenario, tables)
    tables["market"]["at_cap"] = ["; ".join(names[row]) for row in at_cap]
    if at_cap.any():
        notes.append(
            f"{listing(names[at_cap.any(axis=0)])} bid the cap of {market.alpha_max:g} in "
            f"{counted(at_cap.any(axis=1).sum(), 'period')}, "
            "where their owner is pivotal or nearly so. The price there is set by alpha_max, not by costs."
        )
    players = np.broadcast_to(is_player, len(names)) @ market.holdings > 0
    note_mixed_factors(scenario, np.array(market.owners)[players].tolist(), notes)
    return tables | {
        "bids": market.by_unit(bids * unit_factors(scenario).to_numpy()),
        "profits": market.by_unit(np.where(game.is_known, _profits(scenario, game, outcome), np.nan)),
    }


def _profits(scenario: Scenario, game: Game, outcome: Outcome) -> Array:
    earned = unit_profits(game.market, game.costs, outcome) - no_load_costs(scenario, game.market)
    return paid_to_units(scenario, earned, outcome)
