"""The one regression behind every forecast: scikit-learn's, with a Huber loss and a ridge penalty."""

import warnings
from dataclasses import dataclass

import numpy as np

from ifmarket.models.data import Array

MOST_ITERATIONS = 300


@dataclass(frozen=True)
class Line:
    intercept: float
    slopes: Array

    def at(self, inputs: Array) -> Array:
        return self.intercept + inputs @ self.slopes


def huber_line(inputs: Array, target: Array, *, ridge: float = 0.0, weights: Array | None = None) -> Line:
    """Inputs and target are scaled first, so that `ridge` means the same in any money and any size of market."""
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and a close fit needs no regression
    from sklearn.linear_model import HuberRegressor

    centre, size, middle = inputs.mean(axis=0), inputs.std(axis=0), float(np.median(target))
    scale, slopes = float(np.abs(target - middle).mean()), np.zeros(inputs.shape[1])
    varies = size > 1e-9 * np.abs(inputs).max(axis=0)
    if scale <= 1e-12 * abs(middle) or not varies.any():
        return Line(middle, slopes)
    model = HuberRegressor(alpha=ridge, max_iter=MOST_ITERATIONS, tol=1e-4)
    with warnings.catch_warnings():
        # A target that the inputs give exactly has no scale to converge to. Its last line is as good as any.
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            model.fit((inputs - centre)[:, varies] / size[varies], (target - middle) / scale, weights)
        except ValueError:  # how the library reports a line search that stalled, for the same reason
            return _least_squares(inputs, target, varies)
    slopes[varies] = model.coef_ * scale / size[varies]
    return Line(float(middle + scale * model.intercept_ - centre @ slopes), slopes)


def _least_squares(inputs: Array, target: Array, varies: Array) -> Line:
    centre, slopes = inputs.mean(axis=0), np.zeros(inputs.shape[1])
    slopes[varies] = np.linalg.lstsq((inputs - centre)[:, varies], target - target.mean(), rcond=1e-8)[0]
    return Line(float(target.mean() - centre @ slopes), slopes)
