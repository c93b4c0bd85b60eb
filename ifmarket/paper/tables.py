"""Tables 1 to 7 beside the paper's, and where the two disagree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifmarket.games.lines.estimation.findings import DIRECT
from ifmarket.paper.design import Case, Design
from ifmarket.paper.setup import NOISES, PRINTED, SIZES
from ifmarket.paper.trials import Measures


@dataclass(frozen=True)
class Results:
    """Each seed's measures, in each case of the design."""

    design: Design
    by_case: Mapping[Case, list[Measures]]

    def of(self, size: int, noise: float = 0.01) -> list[Measures]:
        return self.by_case[size, noise, self.design.periods]


TITLES = {
    1: "Test discrepancy of the best estimate",
    2: "Discrepancy on the three instances",
    3: "Total profit on the three instances",
    4: "Test discrepancy by noise, 5 suppliers",
    5: "Test discrepancy of the comparison method",
    6: "The comparison method's discrepancy on the instances",
    7: "The comparison method's total profit",
}
SOURCES = {
    1: "test",
    2: "instances",
    3: "profit",
    4: "test",
    5: "compared_test",
    6: "compared_instances",
    7: "compared_profit",
}


def _measure(number: int, column: str) -> Callable[[Measures], float]:
    if column in ("mean", "std"):
        return lambda measures: float(getattr(np, column)(measures[SOURCES[number]]))
    return lambda measures: measures["true_profit" if "true" in column else SOURCES[number]]["abc".index(column[0])]


def numbers(design: Design) -> list[int]:
    """The tables that the design has the cases for."""
    return [number for number in TITLES if number != 4 or 5 in design.sizes]


def table(number: int, results: Results) -> pd.DataFrame:
    """The paper's value, our median and range over seeds, and whether the paper's lies in that range."""
    cases = {noise: (5, noise) for noise in NOISES} if number == 4 else {size: (size, 0.01) for size in SIZES}
    rows = []
    for column, printed in PRINTED[number].items():
        rounding = (0.05 if number in (3, 7) else 0.0005) + 1e-9
        for (key, (size, noise)), paper in zip(cases.items(), printed, strict=True):
            if size not in results.design.sizes:
                continue
            values = list(map(_measure(number, column), results.of(size, noise)))
            low, high = min(values), max(values)
            verdict = (
                "below our range"
                if paper < low - rounding
                else "above our range"
                if paper > high + rounding
                else "within"
            )
            rows.append((key, column, paper, np.median(values), low, high, verdict))
    columns = ["noise" if number == 4 else "suppliers", "measure", "paper", "median", "low", "high", "paper_is"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[0])


def estimators(results: Results) -> pd.DataFrame:
    """Median test discrepancy of every estimator."""
    rows = {}
    for size, paper in zip(SIZES, PRINTED[1]["mean"], strict=True):
        if size not in results.design.sizes:
            continue
        seeds = results.of(size)
        rows[size] = {"paper": paper, "random-search": np.median([m["test"].mean() for m in seeds])}
        rows[size] |= {method: np.median([m[method] for m in seeds]) for method in DIRECT}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("suppliers")


def clean(results: Results) -> pd.DataFrame:
    """Section 6.1: how soon the search finds the true costs without noise."""
    rows = {
        size: {
            "paper_iterations": "86" if size == 10 else "1 or 2",
            "most_iterations": max(len(m["mape"]) for m in results.of(size, 0.0)),
            "largest_mape": max(m["mape"][-1] for m in results.of(size, 0.0)),
        }
        for size in results.design.sizes
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("suppliers")


def disagreements(tables: Mapping[int, pd.DataFrame], results: Results) -> list[str]:
    lines = []
    for number, rows in tables.items():
        if len(outside := rows[rows["paper_is"] != "within"]):
            key, row = max(outside.iterrows(), key=lambda item: abs(np.log(item[1]["paper"] / item[1]["median"])))
            lines.append(
                f"Table {number}: {len(outside)} of {len(rows)} printed values lie outside our range. The furthest is "
                f"{row['paper']:g} against our median of {row['median']:.4g} "
                f"({rows.index.name} {key}, {row['measure']})."
            )
    most = clean(results)["most_iterations"].get(10)
    if most is not None and most != 86:
        lines.append(
            "Section 6.1: without noise the paper needs 86 iterations for 10 suppliers. We "
            f"need {most}, so Figure 1 has few points."
        )
    if 5 not in results.design.sizes:
        return lines
    first = results.of(5)[0]
    r = np.corrcoef(first["validation"], first["each_profit"])[0, 1]
    if r > -0.5:
        lines.append(
            "Figure 10: the paper sees profit fall as the discrepancy rises. Our "
            f"correlation is {r:.2f}, which is no such rule."
        )
    return lines
