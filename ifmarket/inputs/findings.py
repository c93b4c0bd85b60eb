"""A fault that was found in a history, and how far it may have moved the answer."""

from dataclasses import dataclass
from enum import IntEnum


class Weight(IntEnum):
    SETTLED = 0  # dealt with, and too small to matter
    DOUBT = 1  # trust is at most moderate
    GRAVE = 2  # trust is low


@dataclass(frozen=True)
class Finding:
    """`message` names the place and what was done. `gist` says it in a few words, as a reason for the trust."""

    message: str
    gist: str
    weight: Weight
