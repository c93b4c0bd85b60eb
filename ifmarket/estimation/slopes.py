"""Slopes from the history, with demand as the instrument.

A supplier's own noise moves both price and output, but demand moves them along its bid. So the right slopes are
those under which no unit's implied cost follows demand: one equation for each unknown slope.
"""

from dataclasses import dataclass, replace

import numpy as np

from ifmarket.errors import listing
from ifmarket.estimation.evidence import Evidence, gather
from ifmarket.estimation.history import ASSUMED_RISE, History
from ifmarket.estimation.regression import MOST_BLOCKS, block_count, least_squares, margin, margin_factor, varying
from ifmarket.models.data import Array

WEAK_F = 10
WIDEST_MARGIN = 0.5
FURTHEST = np.log(1000)
ROUNDS = 4

FEW = "marginal too seldom"
WEAK = "demand is a weak instrument"
SINGULAR = "the slopes are not identified: with two suppliers, only their sum is"
IMPOSSIBLE = "the estimate is impossible"
VAGUE = "the estimate is too uncertain"


@dataclass(frozen=True)
class Slopes:
    """The evidence under the slopes found. `deviations` are those of log(beta), as `jackknife` gives them."""

    evidence: Evidence
    deviations: Array


def estimate_slopes(history: History, notes: list[str], should_try: bool = True) -> Slopes:
    """Estimate the slopes that are marked as assumed. Those that the data cannot give stay assumed."""
    first = gather(history)
    unknown = np.flatnonzero(history.units["beta_source"] == "assumed").tolist()
    refused = {
        i: FEW if should_try else "estimation was turned off"
        for i in unknown
        if not should_try or i not in first.screened
    }
    found = Slopes(first, np.zeros((0, len(history.units))))
    while trying := [i for i in unknown if i not in refused]:
        attempt, faults = _attempt(first, np.array(trying))
        if not faults:
            found = attempt
            break
        refused |= faults
    if refused:
        names = history.units.index
        reasons = [
            f"{listing(names[[i for i in sorted(refused) if refused[i] == why]])} ({why})"
            for why in dict.fromkeys(refused.values())
        ]
        notes.append(
            f"Slopes were assumed for {'; '.join(reasons)}. An assumed bid line rises by "
            f"{ASSUMED_RISE:.0%} of the median "
            "price over the unit's range. Costs depend on it: see sensitivity.csv."
        )
    return found


def _attempt(evidence: Evidence, units: Array) -> tuple[Slopes, dict[int, str]]:
    start, deviations = evidence.history.market.beta, np.zeros((0, len(evidence.history.units)))

    def refuse(where: Array, reason: str) -> tuple[Slopes, dict[int, str]]:
        return Slopes(evidence, deviations), dict.fromkeys(units[where].tolist(), reason)

    # Outliers and kinks show more clearly as the slopes improve, so the observations are chosen afresh each round.
    for _ in range(ROUNDS):
        instrument, strength = _instruments(evidence, units)
        if (strength < WEAK_F).any():
            return refuse(strength < WEAK_F, WEAK)
        history, jacobian = _solve(evidence.history, units, instrument, start)
        if (is_astray := np.abs(np.log(history.market.beta / start))[units] >= FURTHEST - 1e-9).any():
            return refuse(is_astray, IMPOSSIBLE)
        _, gains, directions = np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=1, keepdims=True))
        if gains[-1] < 1e-6:
            return refuse(np.abs(directions[gains < 1e-6]).max(axis=0) > 1e-3, SINGULAR)
        before, evidence = evidence, gather(history)
        if (is_lost := ~np.isin(units, list(evidence.screened))).any():
            return refuse(is_lost, IMPOSSIBLE)
        if (evidence.is_ordinary == before.is_ordinary).all():
            break

    scores = np.zeros((len(instrument), len(units)))
    for k, i in enumerate(units):
        rows = before.is_ordinary[:, i]
        scores[rows, k] = instrument[rows, i] * _residuals(history.drivers.values[rows, i], evidence.implied[rows, i])
    if (is_unmet := np.abs(scores.sum(axis=0)) > 1e-6 * np.abs(jacobian).sum(axis=1)).any():
        return refuse(is_unmet, IMPOSSIBLE)
    blocks = min(block_count(score[score != 0], MOST_BLOCKS) for score in scores.T)
    sums = np.add.reduceat(scores, np.arange(blocks) * len(scores) // blocks)
    deviations = np.zeros((blocks, len(start)))
    deviations[:, units] = np.linalg.solve(jacobian, sums.T).T * np.sqrt(blocks / (blocks - 1)) * margin_factor(blocks)
    if (is_vague := margin(deviations)[units] > WIDEST_MARGIN).any():
        return refuse(is_vague, VAGUE)
    sources = history.units["beta_source"].to_numpy(object, copy=True)
    sources[units] = "estimated"
    history = replace(history, units=history.units.assign(beta_source=sources))
    return Slopes(replace(evidence, history=history), deviations), {}


def _residuals(x: Array, y: Array) -> Array:
    x = x[:, varying(x)]
    return y - x @ least_squares(x, y)


def _instruments(evidence: Evidence, units: Array) -> tuple[Array, Array]:
    """Demand, less what each unit's cost drivers explain of it; and the F statistic of output on that."""
    history = evidence.history
    instrument, strength = np.zeros(history.dispatch.shape), np.zeros(len(units))
    demand = np.where(np.isnan(history.market.demand), np.nansum(history.dispatch, axis=1), history.market.demand)
    for k, i in enumerate(units):
        rows = evidence.is_ordinary[:, i]
        x = history.drivers.values[rows, i]
        z, output = _residuals(x, demand[rows]), _residuals(x, history.dispatch[rows, i])
        if z.std() > 1e-9 * np.abs(demand[rows]).max() and z @ output > 0:
            explained = (z @ output) ** 2 / (z @ z)
            strength[k] = (
                (rows.sum() - x.shape[1] - 1) * explained / max(output @ output - explained, 1e-12 * explained)
            )
        instrument[rows, i] = z
    return instrument, strength


def _solve(history: History, units: Array, instrument: Array, start: Array) -> tuple[History, Array]:
    """Newton's method in log(beta), which keeps slopes positive. Returns the history under them, and the Jacobian."""
    for _ in range(40):
        beta, dispatch = history.market.beta, history.dispatch
        moments = np.nansum(instrument * (history.bids - history.regimes.markup(dispatch)), axis=0)[units]
        own = np.diag(beta * np.nansum(instrument * dispatch, axis=0))
        jacobian = (own + history.regimes.slope_effect(dispatch, instrument))[np.ix_(units, units)]
        step = np.linalg.lstsq(jacobian, moments, rcond=1e-9)[0]
        distance = np.log(beta / start)
        if np.abs(step).max() < 1e-11 or np.abs(distance).max() >= FURTHEST - 1e-9:
            break
        distance[units] += np.clip(step, -1, 1)
        history = history.under(beta=start * np.exp(np.clip(distance, -FURTHEST, FURTHEST)))
    return history, jacobian
