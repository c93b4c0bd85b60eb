"""A what-if study under the steps game."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ifmarket.caveats import muted, warn
from ifmarket.errors import InputError, listing
from ifmarket.games.stage import Stage
from ifmarket.games.steps.fitted import StepFit
from ifmarket.games.steps.known_costs import at_listed_costs
from ifmarket.market.assembly import column_of, network_of
from ifmarket.market.changes import Changed, Changes
from ifmarket.market.clearing import clear_market
from ifmarket.market.costs import drivers_of
from ifmarket.market.horizon import Horizon
from ifmarket.market.offers import Offers
from ifmarket.models.data import Array


def study_steps(fitted: StepFit | None, changes: Changes, periods: Changed) -> tuple[Stage, Stage, dict[str, Array]]:
    if fitted is None:
        before = at_listed_costs(periods.before, periods.before.scenario.suppliers)
        after, prices = _listed_after(periods.after, changes), before.costs.ravel()
    else:
        is_past, prices = periods.before.is_past, fitted.record.price
        before = (
            fitted.revealed.with_idle_units(periods.before, fitted.curves) if is_past else fitted.stage(periods.before)
        )
        after = _steps_after(fitted, before, periods, changes)
    return before, *_with_conduct(before, after, prices, changes)


@muted()
def _listed_after(after: Horizon, changes: Changes) -> Stage:
    """At the costs in suppliers.csv, and with no impacts yet."""
    changed = after.scenario
    remaining, retired = copy(changed), list(changes.retire)
    is_retired = changed.suppliers.index.isin(retired)
    limits = {name: np.where(is_retired, 0, column_of(changed.suppliers, name)) for name in ("p_min", "p_max")}
    remaining.suppliers = changed.suppliers.drop(columns="impact", errors="ignore").assign(**limits)
    if changed.availability is not None:
        remaining.availability = changed.availability.drop(columns=retired, errors="ignore")
    return at_listed_costs(replace(after, scenario=remaining), remaining.suppliers)


def _steps_after(fitted: StepFit, stage: Stage, periods: Changed, changes: Changes) -> Stage:
    """Offers move as their costs do, or where no cost is known as they have moved before."""
    (before, repriced, after), revealed = periods, fitted.revealed
    bids, costs = stage.bids, revealed.period_by_period(repriced, fitted.curves).costs
    as_before = (revealed.levels(repriced) - revealed.levels(before))[:, bids.unit]
    shift = np.where(np.isnan(costs), as_before, costs - stage.costs)
    then, now = (drivers_of(horizon.scenario, horizon.table).values for horizon in (before, repriced))
    is_unmoved = ~bids.totals(1.0 * (shift != 0)).any(axis=0)
    ignores_change = (then != now).any(axis=(0, 2)) & is_unmoved & fitted.record.is_running.any(axis=0)
    if ignores_change.any():
        warn(
            f"The history does not show how {listing(before.scenario.suppliers.index[ignores_change])} follow that "
            "price, so their offers stay as they were."
        )

    market, entering = changes.market_after(replace(stage.market, network=network_of(repriced.scenario)), after)
    if np.nan_to_num(market.beta).any():
        raise InputError(
            "add: this history is read as steps, which are flat. Leave beta out, and add a row for each step."
        )
    # An entrant's one step is cut in two, which is how steps are told from a line.
    new = np.arange(len(stage.market.units), len(market.units)).repeat(2)
    lower, upper, is_first = market.lower[:, new], market.upper[:, new], np.arange(len(new)) % 2 == 0
    middle = (market.origins[:, new] + upper) / 2
    floors = np.where(is_first, np.minimum(lower, middle), np.maximum(lower - middle, 0))
    is_in = ~np.isin(stage.market.units, changes.retire)[bids.unit]
    pieces = Offers(
        np.append(bids.unit, new),
        np.hstack([bids.alpha + shift, entering.repeat(2, axis=1)]),
        np.zeros(len(bids.unit) + len(new)),
        np.hstack([bids.lower * is_in, floors]),
        np.hstack([bids.upper * is_in, np.where(is_first, middle, upper - middle)]),
    )
    first = np.append(stage.first, len(bids.unit) + np.arange(0, len(new), 2))
    market = replace(market, beta=np.zeros(len(market.units)))
    return Stage(after, market, pieces, np.hstack([costs, entering.repeat(2, axis=1)]), first, is_revealed=True)


def _with_conduct(before: Stage, stage: Stage, prices: Array, changes: Changes) -> tuple[Stage, dict[str, Array]]:
    """Each owner's impact, and the range of prices that the new owners' conduct leaves open.

    The rivals' slope is taken over the range of these `prices`.
    """
    market, known = stage.market, pd.Series(before.market.impacts, list(before.market.owners))
    impacts = known.groupby(changes.merged_name).max().reindex(list(market.owners), fill_value=0.0).to_numpy()
    owners = stage.scenario.owners
    has_new_units = owners != before.scenario.owners.reindex(owners.index)
    is_new = np.isin(market.owners, owners[has_new_units])
    stage = replace(stage, market=market.with_impacts(impacts))
    if not is_new.any():
        return stage, {}
    warn("A merged owner keeps the largest impact of its parties, a buyer its own, and a new owner has none.")
    full = np.maximum(full_impacts(stage, prices), impacts)
    low, high = (clear_market(market.with_impacts(np.where(is_new, h, impacts)), stage.bids).price for h in (0, full))
    return stage, {"price_low": low, "price_high": high}


def full_impacts(stage: Stage, prices: Array) -> Array:
    """The impact that each owner could act on: one over its rivals' mean slope, in the usual range of these prices."""
    market, bids = stage.market, stage.bids
    low, high = np.nanquantile(prices, [0.05, 0.95])
    flat = np.where((bids.alpha >= low) & (bids.alpha <= high), bids.upper - bids.origins, 0)
    is_sloped = ~bids.is_step & (bids.beta > 0)
    least, most = (
        np.clip((price - bids.alpha) / np.where(is_sloped, bids.beta, 1), bids.lower, bids.upper)
        for price in (low, high)
    )
    mw = bids.totals(np.where(is_sloped, most - least, flat)).mean(axis=0) @ market.holdings
    response = market.demand_slope + (mw.sum() - mw) / max(high - low, 1e-9)
    return np.divide(1, response, out=np.zeros(len(mw)), where=response > 0)
