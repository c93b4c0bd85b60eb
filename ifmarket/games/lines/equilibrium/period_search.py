"""The search for an equilibrium in one period of any compiled program, within a time budget.

Its effort is counted in starts, rounds and steps, so the clock changes a result only when the budget runs out.
That clock is the processor's, which other programs do not advance.
"""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifmarket import thresholds
from ifmarket.errors import SolverLimitError
from ifmarket.games.lines.equilibrium.ascent import distant_best, local_best, with_markups
from ifmarket.games.lines.equilibrium.kink_search import stationary_point
from ifmarket.games.lines.equilibrium.regime_map import DegenerateError, Point, RegimeMap
from ifmarket.games.lines.equilibrium.regime_walk import Bidder, best_bid
from ifmarket.games.lines.equilibrium.response import through_model
from ifmarket.market.regret import allowed_regret, regret_share
from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.solvers.backend import Backend
from ifmarket.solvers.catalog import Solver

MOST_STARTS = 8
MOST_ROUNDS = 100
MOST_STALLED_ROUNDS = 4
LARGEST_OWNERS_TRIED = 3
STEPS_A_SECOND = 1000  # of the budget; no new start is made beyond that. One core does about 3,000


@dataclass(frozen=True)
class Trial:
    """Candidate bids, and what each owner could gain by deviating from them.

    The arrays are by owner. `profit` is at these bids, and `spot_profit` is the same without contracts and rights.
    `nearby` is the highest profit found by small changes in the owner's bids, and `most` by any change. `is_exact` says
    whether `most` is proven to be the maximum.
    """

    point: Point
    profit: Array
    spot_profit: Array
    nearby: Array
    most: Array
    is_exact: Array

    @property
    def is_unbeaten(self) -> bool:
        return bool((self.most - self.profit).max() <= allowed_regret(self.profit))

    @property
    def is_local(self) -> bool:
        return bool((self.nearby - self.profit).max() <= allowed_regret(self.profit))

    @property
    def has_large_regret(self) -> bool:
        share = regret_share(self.most - self.profit, self.spot_profit)
        return not self.is_unbeaten and bool(share > thresholds.FAR_REGRET)

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """Lower is better."""
        return not self.is_unbeaten, self.has_large_regret, not self.is_local, float((self.most - self.profit).max())


class TimeLimitedSolver(Backend):
    """HiGHS, with one time limit over all its solves."""

    def __init__(self, ends_at: float) -> None:
        super().__init__(Solver())
        self.ends_at = ends_at

    def run(self, model: Any, kind: str, *, keeps_incumbent: bool = False, is_warm: bool = False) -> tuple[float, bool]:
        self.options["time_limit"] = max(self.ends_at - time.thread_time(), 1e-3)
        return super().run(model, kind, keeps_incumbent=keeps_incumbent, is_warm=is_warm)


class PeriodSearch:
    """Searches a market of one period. `is_late` says whether the time budget cut the search short."""

    def __init__(self, market: Market, costs: Array, seconds: float) -> None:
        self.ends_at, self.is_late = time.thread_time() + seconds, False
        self.market, self.costs, self.most_steps = market, costs, STEPS_A_SECOND * seconds
        self.regimes = RegimeMap(market.program(0), len(market.units))
        self.bidders = [Bidder.of(self.regimes, market, 0, o, costs) for o in range(len(market.owners))]
        self.at_cost = self.regimes.cleared(np.clip(costs, market.alpha_min, market.alpha_max))
        self.starts = deque([(self.at_cost, -1)])

    def equilibrium(self, stationary: Array | None, method: str) -> Trial:
        """A proven equilibrium, else the best bids tried. `stationary` bids meet the first-order conditions."""
        best, tried = None, list[Array]()
        for point in self._candidates(stationary, method):
            if any(np.allclose(point.bids, bids, rtol=1e-6, atol=1e-6) for bids in tried):
                continue
            tried.append(point.bids)
            trial = self._with_distant_moves(self.judged_nearby(point), best)
            if best is not None and self.is_late:
                return best  # a trial that was cut short would look better than it is
            if trial.is_unbeaten:
                trial = self._proven(trial)
            if best is None or trial.rank < best.rank:
                best = trial
            if best.is_unbeaten or self._is_out_of_time():
                return best
            if self.regimes.steps > self.most_steps:
                break
        assert best is not None
        # The status no longer depends on a proof, so the regret gets one only where that is quick.
        limits = ~self.regimes.is_fixed & (np.isfinite(self.regimes.low) | np.isfinite(self.regimes.high))
        return self._proven(best) if limits.sum() <= thresholds.SMALL_PROGRAM else best

    def converged(self) -> Trial | None:
        """Bids from which a small change gains an owner little or nothing. Large deviations are not tried."""
        point = stationary_point(self.regimes, self.market, self.costs, self.at_cost)
        if point is not None:
            trial = self.judged_nearby(point)
            if not trial.has_large_regret:
                return trial
        for start in filter(None, (point, self.at_cost)):
            last, has_converged = self._respond_in_turn(start, -1)
            if has_converged:
                trial = self.judged_nearby(last)
                if not trial.has_large_regret:
                    return trial
        return None

    def judged_nearby(self, point: Point) -> Trial:
        """Find what each owner could gain by small changes in its bids."""
        profit = np.array([bidder.profit(point) for bidder in self.bidders])
        nearby = np.maximum(profit, [local_best(bidder, point).profit for bidder in self.bidders])
        spot_profit = profit - [point.of(bidder.settlement(point.regime)) for bidder in self.bidders]
        return Trial(point, profit, spot_profit, nearby, nearby, np.zeros(len(profit), bool))

    def _is_out_of_time(self) -> bool:
        self.is_late |= time.thread_time() > self.ends_at
        return self.is_late

    def _candidates(self, stationary: Array | None, method: str) -> Iterator[Point]:
        """Bids to try as an equilibrium, starting with the solution of the first-order conditions.

        The others come from iterated responses. Those start from bids at cost, from each large deviation that paid, and
        from one of the largest owners bidding the cap.
        """
        market = self.market
        if stationary is not None:
            yield self.regimes.moved(self.at_cost, stationary)
        elif method == "kkt":
            point = stationary_point(self.regimes, market, self.costs, self.at_cost)
            if point is not None:
                yield point
        capacity = np.minimum(market.upper[0], market.demand[0]) @ market.holdings
        leaders = deque(np.argsort(-capacity, kind="stable")[:LARGEST_OWNERS_TRIED].tolist())
        for done in range(MOST_STARTS):
            if self.starts and MOST_STARTS - done > len(leaders):
                start, mover = self.starts.popleft()
            elif leaders:
                mover = leaders.popleft()
                at_cap = np.where(market.owner == mover, market.alpha_max, self.at_cost.bids)
                start = self.regimes.moved(self.at_cost, at_cap)
            else:
                return
            yield self._respond_in_turn(start, mover)[0]

    def _respond_in_turn(self, point: Point, mover: int) -> tuple[Point, bool]:
        """Let the owners take their locally best bids in turn. `mover`, who moved last, responds last.

        The result is the final point, and whether the responses converged to it.
        """
        order = [*self.bidders[mover + 1 :], *self.bidders[: mover + 1]]
        smallest, stalls = np.inf, 0
        for _ in range(MOST_ROUNDS):
            before = point.bids
            for bidder in order:
                with suppress(DegenerateError):
                    point = with_markups(bidder, local_best(bidder, point))
            change = np.abs(point.bids - before).max() / (1 + np.abs(before).max())
            if change <= 1e-9:
                return point, True
            stalls = 0 if change < 0.95 * smallest else stalls + 1
            smallest = min(smallest, change)
            if stalls >= MOST_STALLED_ROUNDS or self._is_out_of_time():
                break
        # The responses cycle around a kink, so solve the first-order conditions on it.
        centre = None if self._is_out_of_time() else stationary_point(self.regimes, self.market, self.costs, point)
        return centre or point, centre is not None

    def _with_distant_moves(self, trial: Trial, best: Trial | None) -> Trial:
        """Add what each owner gains by a large deviation. This stops once the trial ranks no better than `best`."""
        trial, moves = replace(trial, most=trial.most.copy(), is_exact=trial.is_exact.copy()), []
        for o in np.argsort(-trial.spot_profit, kind="stable").tolist():
            if (best is not None and trial.rank >= best.rank) or self._is_out_of_time():
                break
            bidder = self.bidders[o]
            exact = best_bid(bidder, trial.point) if len(bidder.units) == 1 else None
            profit, point = exact or distant_best(bidder, trial.point)
            trial.most[o], trial.is_exact[o] = max(profit, trial.most[o]), exact is not None
            if profit > trial.nearby[o] + allowed_regret(trial.profit):
                moves.append((trial.profit[o] - profit, o, point))
        self.starts.extend((point, o) for _, o, point in sorted(moves)[:2])
        return trial

    def _proven(self, trial: Trial) -> Trial:
        """The best-response model bounds each owner's profit, as far as the budget goes."""
        trial = replace(trial, most=trial.most.copy(), is_exact=trial.is_exact.copy())
        for o in np.flatnonzero(~trial.is_exact).tolist():
            if self._is_out_of_time():
                break
            try:
                bids, most = through_model(
                    self.market, 0, o, self.costs[None], trial.point.bids[None], TimeLimitedSolver(self.ends_at)
                )
            except SolverLimitError:
                self.is_late = True
                break
            if most > trial.most[o] + allowed_regret(trial.profit):
                bids = np.clip(bids, self.market.alpha_min, self.market.alpha_max)
                self.starts.append((self.regimes.moved(trial.point, bids), o))
            trial.most[o], trial.is_exact[o] = max(most, trial.most[o]), True
        return trial
