"""The clearing model, compiled once for all periods where its code allows, and else once for each."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept

from ifmarket.compiler.cases import BIDS, Case, are_equal, check_bids, recognise, trial_values
from ifmarket.compiler.formulas import Values
from ifmarket.compiler.period_form import period_form
from ifmarket.compiler.reduction import Reduction
from ifmarket.compiler.sparse_program import SparseProgram
from ifmarket.compiler.standard_form import StandardForm, refuse
from ifmarket.errors import IfmarketError
from ifmarket.models import clearing
from ifmarket.models.data import Array, Auction

MOST_KEPT = 16


class Cache(dict[Any, Any]):
    """A cache that is pickled as empty. A worker process rebuilds Pyomo's objects faster than it receives them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


@dataclass(frozen=True)
class Compiled:
    """A compiled clearing model. `trial` is its program at the random data from which `case` was recognised."""

    form: StandardForm
    reduction: Reduction
    case: Case
    trial: SparseProgram

    def evaluate(self, values: Values) -> Array:
        return self.form.formulas.evaluate(without_bids(values))

    def program(self, values: Values, t: int, evaluated: Array | None = None) -> SparseProgram:
        if evaluated is None:
            evaluated = self.evaluate({name: rows[[t]] for name, rows in values.items()})[0]
        return self.reduction.program(evaluated, values["beta"][t], values["load_share"][t])


def without_bids(values: Values) -> Values:
    """The values with bids of zero, as a program needs them. The bound on angles only helps a solver, and is lifted."""
    count = len(values["demand"])
    zeros = {name: np.zeros((count, values[name].shape[1])) for name in BIDS}
    return {**values, **zeros, "widest_angle": np.full((count, 1), np.inf)}


def build_model(auction: Auction, period: Any, values: Values, t: int) -> Any:
    return clearing.clearing_model(_filled(auction, period, values, t))


def _filled(auction: Auction, period: Any, values: Values, t: int) -> Auction:
    return replace(auction, filling=(period, {name: rows[t].tolist() for name, rows in values.items()}))


def _compile(auction: Auction) -> Compiled:
    with LoggingIntercept(None, "pyomo", logging.WARNING):
        form = period_form(clearing.clearing_model(auction), auction)
    check_bids(form, auction)
    reduction, values = Reduction(form, auction), trial_values(auction)
    trial = reduction.program(form.formulas.evaluate(values)[0], values["beta"][0], values["load_share"][0])
    return Compiled(form, reduction, recognise(form, trial, auction, values), trial)


def compile_period(auction: Auction, period: Any, values: Values, t: int) -> Compiled:
    """The model as it is built with period t's data. The bids are left open, because the games choose them."""
    known = {name: rows for name, rows in values.items() if name not in BIDS}
    try:
        return _compile(_filled(auction, period, known, t))
    except IfmarketError:
        raise
    except Exception as error:
        refuse(f"building it without bids failed with {type(error).__name__}: {error}")


def compile_all_periods(auction: Auction, period: Any, values: Values) -> Compiled | None:
    """Compile the model once for all periods.

    The result is None if the model's code reads the period or a Param's value, so that each period must be built anew.
    Extensions are also run on the first period's data, to show that they do the same at every call.
    """
    try:
        compiled = _compile(auction)
    except Exception:
        return None
    if auction.extensions:
        first = compile_period(auction, period, values, 0)
        if not are_equal(compiled.program(values, 0), first.program(values, 0)):
            return None
    return compiled


SHARED = Cache()


def cached(key: Any, cache: Cache, compile_it: Callable[[], Any]) -> Any:
    compiled = cache.pop(key) if key in cache else compile_it()
    cache[key] = compiled
    if cache is SHARED and len(cache) > MOST_KEPT:
        cache.pop(next(iter(cache)), None)
    return compiled


def cached_period(auction: Auction, own: Cache, compile_it: Callable[[], Compiled | None]) -> Compiled | None:
    """The compiled model, from a cache. An extension may read anything, so a model with one uses the `own` cache."""
    key = (
        clearing.clearing_model,
        *(tuple(mapping.items()) for mapping in (auction.owner, auction.bus, auction.steps)),
        auction.network.layout,
        auction.has_demand_slope,
        auction.price_cap,
        tuple(auction.strategic),
    )
    return cached(key, own if auction.extensions else SHARED, compile_it)
