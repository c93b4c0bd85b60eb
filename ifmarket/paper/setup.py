"""The paper's experiment, and the figures that it prints."""

import numpy as np
import pandas as pd

from ifmarket.inputs.scenario import Scenario

SIZES = (2, 3, 4, 5, 10)
NOISES = (0.01, 0.02, 0.03, 0.04, 0.05, 0.10)
LENGTHS = (20, 50, 100, 200, 500, 1000)
INSTANCES = pd.DataFrame({"demand": [45, 75, 110], "fuel_price": [8, 20, 35]}, pd.Index(list("abc"), name="period"))
RANGES = {"demand": [50, 100], "fuel_price": [10, 30]}
PERIODS = 200
TEST_PERIODS = 100

# Chen, Paschalidis, Caramanis and Andrianesis, Tables 1 to 7. Rows follow SIZES, or NOISES in Table 4.
PRINTED: dict[int, dict[str, tuple[float, ...]]] = {
    1: {"mean": (0.086, 0.047, 0.052, 0.063, 0.104), "std": (0.0555, 0.0228, 0.0167, 0.0220, 0.0218)},
    2: {
        "a": (0.154, 0.048, 0.104, 0.062, 0.064),
        "b": (0.037, 0.041, 0.035, 0.059, 0.100),
        "c": (0.278, 0.114, 0.111, 0.140, 0.162),
    },
    3: {
        "a": (188.8, 81.3, 51.5, 34.5, 15.1),
        "b": (516.0, 230.6, 150.8, 113.5, 61.4),
        "c": (1122.5, 525.7, 358.4, 294.9, 206.0),
        "a, true costs": (181.7, 80.4, 50.3, 36.4, 15.3),
        "b, true costs": (518.7, 233.7, 150.0, 111.7, 58.3),
        "c, true costs": (1151.0, 537.5, 361.1, 283.6, 195.8),
    },
    4: {"mean": (0.063, 0.152, 0.219, 0.303, 0.380, 0.614), "std": (0.0220, 0.0373, 0.0802, 0.0895, 0.1210, 0.0181)},
    5: {"mean": (1.406, 1.026, 0.818, 0.681, 0.372), "std": (0.7891, 0.5709, 0.4551, 0.3793, 0.2071)},
    6: {
        "a": (3.773, 2.487, 1.923, 1.581, 0.849),
        "b": (0.048, 0.050, 0.043, 0.037, 0.021),
        "c": (4.776, 3.211, 2.497, 2.057, 1.108),
    },
    7: {
        "a": (350.2, 192.4, 137.1, 107.7, 53.7),
        "b": (515.3, 230.0, 146.7, 108.9, 56.8),
        "c": (636.0, 186.2, 87.0, 57.4, 73.7),
    },
}


def paper_market(count: int) -> Scenario:
    """Section 6's suppliers, with its three instances as the forecast. The paper lets output go negative."""
    columns = {"beta": (0.10, 0.14), "theta1": (7, 5), "theta2": (0.7, 0.9)}
    suppliers = pd.DataFrame(
        {name: np.linspace(*ends, count).round(12) for name, ends in columns.items()},
        pd.Index([f"S{i + 1}" for i in range(count)], name="supplier"),
    )
    settings = {"limits": False, "alpha_min": 0.0, "alpha_max": 200.0, "simulate": RANGES}
    return Scenario(suppliers, forecast=INSTANCES, settings=settings, name=f"paper-{count}")
