"""Which experiments to run: all of the paper's, or a smaller version."""

from collections.abc import Sequence
from dataclasses import dataclass

from ifmarket.errors import InputError, listing
from ifmarket.inputs.settings import COUNT, faults
from ifmarket.paper.setup import LENGTHS, NOISES, PERIODS, SIZES

Case = tuple[int, float, int]  # suppliers, noise and history length

# The search fits two coefficients on half of the history, and with fewer periods the noise hides them.
FEWEST_PERIODS = 10


@dataclass(frozen=True)
class Design:
    """The numbers of suppliers, and the length of a history. The defaults are the paper's."""

    sizes: tuple[int, ...] = SIZES
    periods: int = PERIODS

    @classmethod
    def of(cls, sizes: Sequence[int] | None, periods: int | None) -> "Design":
        sizes = SIZES if sizes is None else sizes
        periods = PERIODS if periods is None else periods
        problems = faults({"periods": periods}, {"periods": COUNT}, "reproduce")
        if not problems and periods < FEWEST_PERIODS:
            problems.append(f"reproduce: periods must be at least {FEWEST_PERIODS}, not {periods}.")
        if not isinstance(sizes, Sequence) or not sizes or any(size not in SIZES for size in sizes):
            problems.append(f"reproduce: sizes must list some of the paper's, {listing(SIZES)}, not {sizes!r}.")
        if problems:
            raise InputError(*problems)
        return cls(tuple(size for size in SIZES if size in sizes), periods)

    @property
    def test_periods(self) -> int:
        return self.periods // 2

    @property
    def lengths(self) -> tuple[int, ...]:
        """The history lengths of Figure 7."""
        if self.periods == PERIODS:
            return LENGTHS
        return (*(length for length in LENGTHS if length < self.periods), self.periods)

    @property
    def cases(self) -> list[Case]:
        cases = [(size, noise, self.periods) for noise in (0.0, 0.01) for size in self.sizes]
        if 5 in self.sizes:  # the paper varies noise and length for 5 suppliers only
            cases += [(5, noise, self.periods) for noise in NOISES[1:]]
            cases += [(5, 0.01, length) for length in self.lengths if length != self.periods]
        return cases
