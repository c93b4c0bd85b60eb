"""A market's clearing model over its periods. Every period's program, and the model's `Case`, come from here."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ifmarket.compiler.cases import Case, are_equal, trial_values
from ifmarket.compiler.compiled import Cache, Compiled, cached_period, compile_all_periods, compile_period
from ifmarket.compiler.formulas import Values
from ifmarket.compiler.sparse_program import SparseProgram
from ifmarket.compiler.standard_form import refuse
from ifmarket.models.data import Array, Auction

STEPS_AT_ONCE = 8


class Periods:
    """`values` gives the Params' values. It is called only when they are needed, which the closed forms never do."""

    def __init__(self, auction: Auction, labels: Any, values: Callable[[], Values], cache: Cache) -> None:
        self.auction, self.labels, self._values, self.cache = auction, labels, values, cache

    @cached_property
    def values(self) -> Values:
        return self._values()

    @cached_property
    def compiled(self) -> Compiled | None:
        return cached_period(
            self.auction, self.cache, lambda: compile_all_periods(self.auction, self.labels[0], self.values)
        )

    @property
    def case(self) -> Case:
        return self.compiled.case if self.compiled else Case()

    @cached_property
    def _evaluated(self) -> Array:
        assert self.compiled is not None
        return self.compiled.evaluate(self.values)

    def program(self, t: int) -> SparseProgram:
        if self.compiled:
            return self.compiled.program(self.values, t, self._evaluated[t])
        # Building each period is slow, so its program is kept.
        data = np.concatenate([rows[t] for rows in self.values.values()]).tobytes()
        key = self.labels[t], data, tuple(self.auction.owner.values()), tuple(self.auction.strategic)
        if key not in self.cache:
            self.cache[key] = compile_period(self.auction, self.labels[t], self.values, t).program(self.values, t)
        return self.cache[key]

    def check_steps(self, steps: Mapping[str, int]) -> None:
        """Refuse a model in which step offers do anything but split their units' columns."""
        # A few more steps than are offered make the same check, and let one compiled model serve many days.
        steps = {name: -(-count // STEPS_AT_ONCE) * STEPS_AT_ONCE for name, count in steps.items()}
        auction = replace(self.auction, steps=steps)

        def values() -> Values:
            blank = np.zeros((len(self.labels), sum(steps.values())))
            return {**self.values, "step_price": blank, "step_size": blank + 1, "step_origin": blank[:, : len(steps)]}

        with_steps = cached_period(auction, self.cache, lambda: compile_all_periods(auction, self.labels[0], values()))
        with_steps = with_steps or compile_period(auction, self.labels[0], values(), 0)
        with_lines = self.compiled or compile_period(self.auction, self.labels[0], self.values, 0)
        rows = [row for row in with_steps.form.rows if row[0] != "offered"]
        has_same_rows = rows == with_lines.form.rows
        if not (has_same_rows and are_equal(with_steps.trial, with_lines.program(trial_values(auction), 0))):
            refuse("it treats suppliers that offer steps differently from those with linear bids")
