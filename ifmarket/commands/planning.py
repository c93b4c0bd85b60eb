"""The main job's findings: costs, then bids and offers with their intervals, and how far to trust them."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ifmarket.commands import advising
from ifmarket.commands.bidding import Equilibrium, game_for, owner_of, play
from ifmarket.commands.estimating import Estimate
from ifmarket.commands.monitoring import THRESHOLDS, Monitor, measure
from ifmarket.commands.replaying import replay
from ifmarket.commands.result import Result, amount, distinct, per_hour, per_mwh
from ifmarket.errors import InputError, listing
from ifmarket.estimation.fitted_game import RECENT, replayable
from ifmarket.estimation.regression import margin
from ifmarket.inputs.settings import options_for
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import drivers_of
from ifmarket.market.game import Game
from ifmarket.market.offers import steps_of
from ifmarket.market.state import Outcome
from ifmarket.market.stationary import passed_on
from ifmarket.models.data import Array
from ifmarket.parallel import Progress
from ifmarket.solvers.catalog import SolverChoice

MONITORED = 672
CLOSE, FAR = 0.05, 0.2


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan(Result):
    """A `Run` without its report."""

    command = "run"
    estimate: Estimate
    equilibrium: Equilibrium
    monitor: Monitor
    supplier: str | None
    offers: pd.DataFrame
    bids_low: pd.DataFrame
    bids_high: pd.DataFrame
    fit: pd.DataFrame
    outlook: pd.DataFrame | None
    _game: Game

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.estimate.tables() | self.equilibrium.tables() | super().tables()

    def headline(self) -> list[str]:
        level, reasons = self.trust()
        return [*self.answer(), f"Trust: {level}. {' '.join(reasons)}"]

    def answer(self) -> list[str]:
        """What to bid, and the price and profit to expect."""
        market, scenario = self.equilibrium.market, self.scenario
        price, low, high = (amount(market[name].mean()) for name in ("price", "price_low", "price_high"))
        which = f"{'forecast' if scenario.forecast is not None else 'latest past'} period{'s' * (len(market) > 1)}"
        span = f" Error in the costs alone would put it between {low} and {high}." * (low != high)
        lines = [f"Expect a mean price of {price} {per_mwh(scenario)} over the {len(market):,} {which}.{span}"]
        if self.outlook is None:
            profit = self.equilibrium.profits.sum(axis=1).mean()
            return [
                *lines,
                (
                    "At the equilibrium bids, in offers.csv, suppliers together earn "
                    f"{amount(profit)} {per_hour(scenario)}."
                ),
            ]
        profit, change = self.outlook["profit"], self.outlook["change"]
        worst, gain = str(change.drop(advising.AT_COST).idxmin()), -change[advising.AT_COST]
        markup = (self.equilibrium.bids - self._game.costs)[self.offers["supplier"].unique()].to_numpy().mean()
        risk = (
            f"The worst case tried, in which {worst}, leaves {amount(profit[worst])}."
            if change[worst] < 0
            else "No case tried earns less."
        )
        return [
            (
                f"{self.supplier} should offer {amount(abs(markup))} {per_mwh(scenario)} "
                f"{'above' if markup >= 0 else 'below'} cost on average, as in offers.csv."
            ),
            *lines,
            (
                f"That earns {amount(profit[advising.EXPECTED])} {per_hour(scenario)}, {amount(abs(gain))} "
                f"{'more' if gain >= 0 else 'less'} than bidding at cost. {risk}"
            ),
        ]

    def trust(self) -> tuple[str, list[str]]:
        """High, moderate or low, and the reasons."""
        market, costs = self.equilibrium.market, self.estimate.costs
        miss = (self.fit["modelled"] - self.fit["price"]).abs().mean()
        share = miss / max(self.fit["price"].abs().mean(), 1e-9)
        reasons = [
            f"Replaying the last {len(self.fit)} periods, the model misses the price by "
            f"{amount(miss)} on average ({share:.1%})."
        ]
        doubts = {
            "Implied costs show that the model does not fit this market": bool(self.estimate.summary["misfit"]),
            "Some slopes are assumed": ((costs["beta_source"] == "assumed") & costs["cost"].notna()).any(),
            "Some periods have no equilibrium": (market["status"] != "equilibrium").any(),
            "Some prices are set by the bid cap": (market["at_cap"] != "").any(),
            "Demand or fuel prices lie outside the range of the history": self.summary["extrapolates"],
        }
        reasons += [f"{doubt}." for doubt, holds in doubts.items() if holds]
        if share > FAR:
            return "low", [
                *reasons,
                "Do not act on these bids. Add what the scenario lacks, such as contracts.csv or demand_slope.",
            ]
        return "high" if share <= CLOSE and len(reasons) == 1 else "moderate", reasons

    def views(self) -> dict[str, pd.DataFrame]:
        result = self.equilibrium
        means = {"bid": result.bids.mean(), "output": result.dispatch.mean(), "profit": result.profits.mean()}
        table = self.estimate.costs[
            ["status", "cost", "cost_low", "cost_high", "sensitivity_low", "sensitivity_high"]
        ].assign(**means)
        table["bid"] = table["bid"].where(self._game.is_known)
        views = {"Costs, and mean bids": table.assign(note=self.estimate.costs["note"])}
        return views if self.outlook is None else views | {f"Outlook for {self.supplier}": self.outlook}


def plan(
    found: Estimate,
    supplier: str | None,
    method: str,
    solver: SolverChoice,
    executor: Executor | None,
    progress: Progress | None,
) -> dict[str, Any]:
    """The fields of a `Plan`."""
    scenario, notes = found.scenario, list(found.warnings)
    table = scenario.forecast
    if table is None:
        table = replayable(found._fitted.evidence.history, notes)[-RECENT:]
        notes.append(f"There is no forecast.csv, so the bids are for the last {len(table)} periods of the history.")
    units, used = list(scenario.suppliers.index), found
    if supplier is not None:
        owner_of(scenario, supplier, notes)
        units = scenario.units_of(supplier)
        used = replace(found, costs=advising.with_own_costs(found, units, notes))
    game = game_for(scenario, table, used, notes)
    if not (
        offered := [
            name for name, is_known in zip(game.market.units, game.is_known, strict=True) if is_known and name in units
        ]
    ):
        raise InputError(f"The history gives no cost for {listing(units)}. Give theta1 in suppliers.csv to get offers.")
    result, outcome = play(scenario, game, method, solver, executor, progress, notes)
    bids = result.bids.to_numpy()
    bid_margin, price_margin = _margins(used, game, bids, outcome)
    market = result.market.assign(price_low=outcome.price - price_margin, price_high=outcome.price + price_margin)
    offers = steps_of(game.market, bids, outcome.dispatch, offered)
    watched = measure(
        found, slice(-MONITORED, None), options_for("monitor", scenario.settings, THRESHOLDS), None, executor
    )
    settings = found.summary["settings"] | result.summary["settings"] | {"method": found.summary["settings"]["method"]}
    engines = max(found.summary, result.summary, key=lambda summary: summary["engine"] == "pyomo")
    return {
        "scenario": scenario,
        "warnings": distinct(notes),
        "summary": found.summary
        | {
            "settings": settings | {"equilibrium": method, "supplier": supplier},
            "solver": engines["solver"],
            "engine": engines["engine"],
            "extrapolates": _extrapolates(found, game),
        },
        "estimate": found,
        "equilibrium": replace(result, market=market),
        "monitor": watched,
        "supplier": supplier,
        "offers": offers,
        "bids_low": (result.bids - bid_margin).clip(lower=game.market.alpha_min),
        "bids_high": (result.bids + bid_margin).clip(upper=game.market.alpha_max),
        "fit": replay(found),
        "outlook": None
        if supplier is None or offers.empty
        else advising.outlook(used, game, bids, outcome, offers, offered),
        "_game": game,
    }


def _margins(found: Estimate, game: Game, bids: Array, outcome: Outcome) -> tuple[Array, Array]:
    """Half the 95% intervals of bids and price, from each joint deviation of the costs passed through the game."""
    drivers, is_estimated = (
        drivers_of(found.scenario, game.table),
        found.costs["cost_low"].notna().to_numpy() & game.is_known,
    )
    deviations = [deviation * is_estimated[:, None] for deviation in found._fitted.deviations if deviation.any()]
    moved = passed_on(game.market, bids, outcome, map(drivers.costs, deviations))
    prices = [clear_market(game.market, other, near=outcome).price for other in moved]
    return margin([bids * 0, *(other - bids for other in moved)]), margin(
        [outcome.price * 0, *(price - outcome.price for price in prices)]
    )


def _extrapolates(found: Estimate, game: Game) -> bool:
    past = found.scenario.market.assign(demand=found._fitted.evidence.history.market.demand)
    ahead = game.table.assign(demand=game.market.demand).drop(columns="price", errors="ignore")
    past = past.reindex(columns=ahead.columns)
    slack = 0.1 * (past.max() - past.min()) + 0.02 * past.abs().mean()
    return bool(((ahead < past.min() - slack) | (ahead > past.max() + slack)).any(axis=None))
