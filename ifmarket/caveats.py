"""The one place where warnings are collected. Code that assumes or sets aside something calls `warn`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Urgent(str):
    """A warning that can change what the reader should do. These come first."""


class Aside(str):
    """A warning that only records what was done. These come last."""


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(*messages: str) -> None:
    """Add to the warnings of the job that is running."""
    if (warnings := _collected.get()) is not None:
        warnings.extend(messages)


@contextmanager
def collecting(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """A list of the `earlier` warnings and of those given within the block. An outer block does not get them."""
    warnings = list(earlier)
    token = _collected.set(warnings)
    try:
        yield warnings
    finally:
        _collected.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """A block or a function of trial work, whose assumptions are not those of the answer."""
    with collecting():
        yield


def in_order_of_weight(warnings: Iterable[str]) -> list[str]:
    """Each once, with those that matter most first."""
    return sorted(dict.fromkeys(warnings), key=lambda warning: isinstance(warning, Aside) - isinstance(warning, Urgent))
