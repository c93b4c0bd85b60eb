"""The paper's probabilistic guarantees for the LP (9) and the random search."""

import math

from scipy.special import bdtr

from ifmarket.errors import InputError

ASSUMPTIONS = (
    "These are the paper's bounds. They assume independent, identically distributed periods in which every supplier "
    "is marginal, and the proof of Theorem 5.1 drops the gradient's cross terms."
)


def _check(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value}.")


def eta(periods: int, suppliers: int, delta: float) -> float:
    """Theorem 4.1: with probability 1 - eta, at most a share `delta` of new periods fit worse than all of these."""
    _check("delta", delta)
    if periods < 0 or suppliers < 1:
        raise InputError(f"eta needs a count of periods and at least one supplier, not {periods} and {suppliers}.")
    return float(bdtr(min(2 * suppliers, periods), periods, delta))


def iterations_needed(eta: float, epsilon: float = 0.05) -> float:
    """Theorem 5.1: the iterations after which the search is still running with probability at most `epsilon`.

    It is infinite where eta is 1, because the theorem then promises nothing.
    """
    _check("epsilon", epsilon)
    if not 0 <= eta <= 1:
        raise InputError(f"eta must lie between 0 and 1, not {eta}.")
    return math.inf if eta == 1 else 1 if eta == 0 else max(1, math.ceil(math.log(epsilon) / math.log(eta)))


def periods_needed(suppliers: int, delta: float, confidence: float = 0.95) -> int:
    """The shortest training history for which Theorem 4.1 holds with this confidence."""
    _check("confidence", confidence)
    low, high = 0, 1
    while eta(high, suppliers, delta) > 1 - confidence:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if eta(middle, suppliers, delta) > 1 - confidence else (low, middle)
    return high
