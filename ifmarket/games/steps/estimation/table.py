"""The verdicts on all units, as a table of costs."""

import numpy as np
import pandas as pd

from ifmarket.games.steps.estimation import verdict
from ifmarket.games.steps.estimation.units import known_costs
from ifmarket.games.steps.estimation.verdict import Verdict
from ifmarket.history.record import Record, working_range
from ifmarket.market.assembly import column_of


def with_known_costs(record: Record, verdicts: list[Verdict]) -> list[Verdict]:
    theta, beta = known_costs(record), record.market.cost_form.slope(column_of(record.scenario.suppliers, "beta", 0))
    minimum, maximum = working_range(record)
    return [
        found if np.isnan(theta[i, 0]) else verdict.as_given(record, i, theta[i], beta[i], (minimum[i], maximum[i]))
        for i, found in enumerate(verdicts)
    ]


def table_of(record: Record, verdicts: list[Verdict]) -> pd.DataFrame:
    names = ["marginal_cost", "cost", *record.drivers.terms]
    ends = [f"{name}_{end}" for name in names for end in ("low", "high")]
    table = pd.DataFrame([found.values for found in verdicts], record.units.index, dtype=float)
    table = table.reindex(columns=[*names, "beta", "beta_source", "n_marginal", *ends])
    given = column_of(record.scenario.suppliers, "beta")
    return table.assign(
        status=[found.status for found in verdicts],
        beta=np.where(np.isnan(given), table["beta"] - record.market.cost_form.slope_offset, given),
        beta_source=np.where(np.isnan(given), "estimated", "given"),
        p_min=record.units["p_min"],
        p_max=record.units["p_max"],
        note=[found.note for found in verdicts],
    )
