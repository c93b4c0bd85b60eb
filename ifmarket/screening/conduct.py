"""The conduct and impact screens that market monitors apply to offers."""

from dataclasses import dataclass

import numpy as np

from ifmarket.inputs.scenario import Scenario
from ifmarket.inputs.settings import options_for
from ifmarket.models.data import Array

DEFAULT_LIMITS = {"conduct_share": 0.5, "conduct_amount": 25.0, "impact_share": 0.5, "impact_amount": 25.0}


@dataclass(frozen=True)
class Screens:
    """A value fails if it exceeds its reference by the share or by the amount, whichever is less."""

    conduct_share: float
    conduct_amount: float
    impact_share: float
    impact_amount: float

    @classmethod
    def of(cls, scenario: Scenario, **given: float | None) -> "Screens":
        return cls(**options_for("monitor", scenario.settings, DEFAULT_LIMITS, **given))

    def fails_conduct(self, offer: Array, cost: Array) -> Array:
        return _exceeds(offer, cost, self.conduct_share, self.conduct_amount)

    def fails_impact(self, price: Array, price_at_cost: Array) -> Array:
        return _exceeds(price, price_at_cost, self.impact_share, self.impact_amount)


def _exceeds(value: Array, reference: Array, share: float, amount: float) -> Array:
    return value - reference > np.minimum(share * np.abs(reference), amount) + 1e-9
