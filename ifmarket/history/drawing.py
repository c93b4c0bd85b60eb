"""The periods of a simulated history: the scenario's own, or drawn at random."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import muted, warn
from ifmarket.inputs.consistency import HISTORY
from ifmarket.inputs.grid import has_periods
from ifmarket.inputs.scenario import Scenario
from ifmarket.market.assembly import demand_of, market_of
from ifmarket.market.horizon import Horizon
from ifmarket.models.data import Array

PAPER_PERIODS = 200
PAPER_RANGES = {"demand": (50.0, 100.0), "fuel_price": (10.0, 30.0)}
OUTCOMES = ("dispatch", "prices", "shadow_prices")
BY_PERIOD = ("availability", "contracts", "loads", "line_limits")
WITH_REPEATS = ("flow_based", "rights")  # several rows a period, or no periods at all


@dataclass(frozen=True)
class Simulation:
    """What to simulate. `blank` has the periods and no outcomes. `redraw` gives others, if they were drawn."""

    blank: Scenario
    redraw: Callable[[], Scenario] | None
    noise: float
    random: np.random.Generator

    @classmethod
    def of(cls, scenario: Scenario, periods: int | None, noise: float, seed: int) -> "Simulation":
        random = np.random.default_rng(seed)
        draw = partial(_blank, scenario, periods, random)
        return cls(draw(), draw if _draws(scenario, periods) else None, noise, random)

    def errors(self, shape: tuple[int, ...]) -> Array:
        """Factors on bids."""
        return 1 + self.random.uniform(-self.noise, self.noise, shape)


def with_outcomes(blank: Scenario, tables: dict[str, Any], **more: Any) -> Scenario:
    market = tables["market"].drop(columns=["cost", "served", "shed", "gap", "status"], errors="ignore")
    return blank.replace(market=market, **{name: tables.get(name) for name in OUTCOMES}, **more)


def with_periods(scenario: Scenario, other: Scenario, periods: pd.Index) -> Scenario:
    """The scenario with these periods taken from another draw."""
    tables = {name: table.copy() for name in ("market", *BY_PERIOD) if (table := getattr(scenario, name)) is not None}
    for name, table in tables.items():
        table.loc[periods] = getattr(other, name).reindex(index=periods, columns=table.columns)
    return scenario.replace(**tables)


def without_periods(scenario: Scenario, periods: pd.Index) -> Scenario:
    """Rows for a period that the forecast has too are kept for it."""
    unused = periods if scenario.forecast is None else periods.difference(scenario.forecast.index)
    tables = {name: table for name in BY_PERIOD if (table := getattr(scenario, name)) is not None}
    kept = {name: table.drop(unused, errors="ignore") for name, table in tables.items()}
    return scenario.replace(market=scenario.market.drop(periods), **kept) if len(periods) else scenario


def _own_periods(scenario: Scenario) -> Horizon:
    return Horizon.history(scenario) if len(scenario.market) else Horizon.to_bid(scenario)


def _draws(scenario: Scenario, periods: int | None) -> bool:
    source = _own_periods(scenario)
    is_enough = len(source) >= (periods or 1) and not np.isnan(demand_of(source)).all()
    return bool(scenario.settings.simulate) or not is_enough


def _blank(scenario: Scenario, periods: int | None, random: np.random.Generator) -> Scenario:
    """The scenario with the periods to simulate as its market table, and no outcomes."""
    source = _own_periods(scenario)
    table = source.table.drop(columns="price", errors="ignore").assign(demand=demand_of(source))
    blank = dict.fromkeys([*HISTORY, "shadow_prices"])
    if not _draws(scenario, periods):
        return scenario.replace(**blank | {"market": table[:periods]})

    count, drawn = periods or PAPER_PERIODS, {}
    uses_fuel = "theta2" in scenario.suppliers and not table.filter(like="fuel_price").shape[1]
    for column in ["demand", *["fuel_price"] * uses_fuel, *table.columns.drop("demand")]:
        low, high = _range(scenario, column, table.reindex(columns=[column])[column])
        drawn[column] = random.uniform(low, high, count)
    market = pd.DataFrame(drawn, pd.RangeIndex(1, count + 1, name="period"))
    tables = {"market": market}
    if any(getattr(scenario, name) is not None for name in (*BY_PERIOD, *WITH_REPEATS)):
        tables |= _resampled(scenario, source, market, random)
    return scenario.replace(**blank | tables)


def _range(scenario: Scenario, column: str, seen: pd.Series) -> tuple[float, float]:
    if column in scenario.settings.simulate:
        return tuple(scenario.settings.simulate[column])
    if column == "demand" and seen.nunique() == 1:
        low, high = 0.7 * seen.max(), seen.max()
    elif seen.notna().any():
        low, high = seen.min(), seen.max()
    else:
        low, high = PAPER_RANGES["demand" if column == "demand" else "fuel_price"]
    warn(f"{column} was drawn between {low:.6g} and {high:.6g}.")
    return low, high


def _resampled(
    scenario: Scenario, source: Horizon, market: pd.DataFrame, random: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Each drawn period takes the outages, contracts, load shares and network data of one of the scenario's own."""
    with muted():
        own = market_of(source)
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
    drawn_from = pd.Series(own.periods[rows], market.index)
    if scenario.forecast is not None:
        drawn_from = pd.concat([drawn_from, pd.Series(scenario.forecast.index, later)])
    for name in WITH_REPEATS:
        if (given := getattr(scenario, name)) is not None and has_periods(given):
            tables[name] = (
                drawn_from.to_frame("drawn from").join(given, "drawn from", "inner").drop(columns="drawn from")
            )
    return tables
