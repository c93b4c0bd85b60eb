"""How large a regret is. The last axis of each array runs over owners."""

import numpy as np

from ifmarket.models.data import Array

TOLERANCE = 1e-6


def allowed_regret(profits: Array) -> Array:
    """The most that an equilibrium may leave."""
    return TOLERANCE * np.maximum(1, np.abs(profits).sum(axis=-1))


def regret_share(regrets: Array, profits: Array) -> Array:
    """The largest regret, over the size of that owner's profit. A profit below 1 counts as 1."""
    shares = regrets / np.maximum(np.abs(profits), 1)
    return np.take_along_axis(shares, regrets.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
