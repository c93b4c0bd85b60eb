"""The first-order conditions, bid = cost + H (P - K), solved in one period of any compiled program, on kinks too.

On a kink, a limit is only just reached. If owners expect it to bind, their bids leave it slack. If they expect it to be
slack, their bids make it bind. So each limit has a `firmness`, from 0 (owners ignore it) to 1 (they take it as
binding), and at some value in between their bids leave it exactly reached. H is then that of an elastic limit.

Limits are corrected one at a time, because H can jump a long way when several change together.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ifmarket.games.lines.equilibrium.regime_map import DegenerateError, Point, RegimeMap
from ifmarket.market.binding_sets import Regime, Rows
from ifmarket.market.state import Market
from ifmarket.models.data import Array

MOST_CORRECTIONS = 60
MOST_CROSSINGS = 200
ALMOST_FIRM = 1 - 1e-6
AT_LIMIT = 1e-8


class Conjecture:
    """How firm the owners take each limit to be, and the bids that follow. Limits are numbered as in `ActiveSet`."""

    def __init__(self, regimes: RegimeMap, market: Market, costs: Array, point: Point) -> None:
        self.regimes, self.market, self.costs, self.point = regimes, market, costs, point
        self.contracted = market.contracts[0, market.owner]
        self.rights, self.price_terms = market.rights_held(0)[market.owner], market.price_terms(0)
        self.firmness = np.append(point.regime.side > 0, point.regime.side < 0).astype(float)
        self._solve_bids()

    def excess(self) -> Array:
        """For each limit, its dual if it is active, else minus the distance to it."""
        regime = self.point.regime
        excess, is_active = np.full(len(self.firmness), -np.inf), np.append(regime.side > 0, regime.side < 0)
        excess[regime.limit] = self.point.of(regime.slack) * np.where(is_active[regime.limit], 1, -1)
        return np.where(np.tile(self.regimes.is_fixed, 2), 0, excess)

    def correct(self, limit: int) -> None:
        """Change one limit's firmness until the bids that result agree with it."""
        start, is_binding = self.firmness[limit], self.excess()[limit] > 0
        known = {start: self._overshoot(limit)}

        def overshoot(firmness: float) -> float:
            if firmness not in known:
                self.firmness[limit] = firmness
                self._solve_bids()
                known[firmness] = self._overshoot(limit)
            return 0.0 if abs(known[firmness]) < AT_LIMIT / 100 else known[firmness]

        if overshoot(float(is_binding)) * known[start] < 0:
            brentq(overshoot, start, float(is_binding), xtol=1e-15, disp=False)

    def correct_together(self, limits: Array) -> None:
        """One Newton step on several kinks, which would otherwise keep upsetting each other."""
        start, before = self.firmness[limits], np.array([self._overshoot(limit) for limit in limits])
        perturbations, slopes = 1e-6 * start * (1 - start), []
        for perturbation in np.diag(perturbations):
            self.firmness[limits] = start + perturbation
            self._solve_bids()
            slopes.append((np.array([self._overshoot(limit) for limit in limits]) - before) / perturbation.sum())
        self.firmness[limits] = np.clip(start - np.linalg.lstsq(np.transpose(slopes), before)[0], 0, 1)
        self._solve_bids()

    def _overshoot(self, limit: int) -> float:
        """How far the bids would take the solution past the limit if it were removed.

        This has the sign of `excess`, but is smooth across the kink.
        """
        excess, point = self.excess()[limit], self.point
        if excess <= 0:
            return float(max(excess, -1e6))
        freed = self.regimes.across(point, limit)
        slack = freed.regime.slack[freed.regime.limit == limit][0]
        beyond = -Point(point.bids + self._newton_step(freed), freed.regime).of(slack)
        return float(beyond if beyond > 0 else excess)

    def _solve_bids(self) -> None:
        """Solve the first-order conditions at the present firmness, by Newton steps that stop at each new regime."""
        self._set_markups()
        for _ in range(MOST_CROSSINGS):
            step = self._newton_step(self.point)
            stretches = self.regimes.along(self.point, step, 1.0)
            if next(stretches)[1] == 1:
                self.point = Point(self.point.bids + step, self.point.regime)
                return
            self.point = next(stretches)[0]
        raise DegenerateError

    def _newton_step(self, point: Point) -> Array:
        markup = self.on_columns @ point.regime.x + self.on_duals @ point.regime.y
        gap = self.costs + point.of(markup) - self.on_contracts * self.contracted + self.for_rights - point.bids
        try:
            return np.linalg.solve(np.eye(len(gap)) - markup[:, :-1], gap)
        except np.linalg.LinAlgError as error:
            raise DegenerateError from error

    def _set_markups(self) -> None:
        firmness = self.firmness.reshape(2, -1).max(axis=0)
        self.regimes.steps += len(self.market.owners)
        regime, rows = self._regime(firmness)
        if not regime.is_defined.all():  # an owner with no marginal rival has a markup that is all but infinite
            regime, rows = self._regime(np.minimum(firmness, ALMOST_FIRM))
        others = self.regimes.width - self.regimes.count
        self.on_columns, self.on_contracts = (
            np.hstack([regime.effect, regime.rest_effect[:, :others]]),
            regime.contract_effect,
        )
        self.for_rights = (regime.rights_effect * self.rights).sum(axis=1)
        self.on_duals = np.zeros((self.regimes.count, len(self.regimes.program.rows)))
        self.on_duals[:, rows] = regime.rest_effect[:, -len(rows) :]

    def _regime(self, firmness: Array) -> tuple[Regime, Array]:
        """The regime with elastic limits, and the rows that it includes.

        A variable's bound is made elastic by a steeper cost slope, and a constraint by a slack variable of its own.
        """
        program, count, width = self.regimes.program, self.regimes.count, self.regimes.width
        firmness = np.where(self.regimes.is_fixed, 1, firmness)
        stiffness = np.median(self.market.beta) * firmness / np.where(firmness < 1, 1 - firmness, np.inf)
        rows = np.flatnonzero(firmness[width:])
        is_soft = firmness[width:][rows] < 1
        elastic_columns, slope = np.eye(len(rows))[:, is_soft], program.slope + stiffness[:width]
        softened = Rows(
            matrix=np.hstack([program.matrix[rows], elastic_columns]),
            unpaid=np.hstack([program.unpaid[rows], 0 * elastic_columns]),
            hub=program.hub[rows],
            free=np.append(firmness[:width] < 1, is_soft[is_soft]),
            other_slopes=np.append(slope[count:], stiffness[width:][rows[is_soft]]),
            holder=np.append(program.holder, np.full(is_soft.sum(), -1)),
            price_terms=self.price_terms[rows],
        )
        return Regime(replace(self.market, beta=slope[:count]), softened), rows


def stationary_point(regimes: RegimeMap, market: Market, costs: Array, start: Point) -> Point | None:
    """Bids that meet the first-order conditions in a market of one period.

    The result is None if no such bids are found within the bid limits.
    """
    try:
        conjecture = Conjecture(regimes, market, costs, start)
        last_corrected = np.full(len(conjecture.firmness), -1)
        for correction in range(MOST_CORRECTIONS):
            excess, firmness = conjecture.excess(), conjecture.firmness
            wrong = np.flatnonzero(((excess > AT_LIMIT) & (firmness < 1)) | ((excess < -AT_LIMIT) & (firmness > 0)))
            if not len(wrong):
                return _within_limits(regimes, market, conjecture.point)
            limit, kinks = wrong[last_corrected[wrong].argmin()], np.flatnonzero((firmness > 0) & (firmness < 1))
            if len(kinks) > 1 and np.isin(wrong, kinks).all() and correction % 4:
                conjecture.correct_together(kinks)
                continue
            conjecture.correct(limit)
            last_corrected[limit] = correction
    except DegenerateError:
        pass
    return None


def _within_limits(regimes: RegimeMap, market: Market, point: Point) -> Point | None:
    """The point with its bids clipped to the bid limits, or None if that changes the dispatch."""
    clipped = regimes.moved(point, np.clip(point.bids, market.alpha_min, market.alpha_max))
    return clipped if np.allclose(clipped.of(clipped.regime.x), point.of(point.regime.x), rtol=0, atol=1e-6) else None
