"""Loss factors. A unit is paid the price times its factor, so its money over that factor compares with the price.

Each command refers its scenario to the price's node with `at_node`, and all below it sees a market without factors.
Results go back to each unit's own money with `to_units`.
"""

from typing import Any

import numpy as np
import pandas as pd

from ifmarket.caveats import warn
from ifmarket.errors import listing
from ifmarket.inputs.scenario import Scenario, check_scenario

# The columns that hold a unit's money, in the tables of suppliers, offers, costs and steps.
MONEY = r"^(beta|theta.*|no_load_cost|start_cost|price|offer|cost.*|marginal_cost.*|sensitivity_.*)$"


class Referred(Scenario):
    """A scenario whose money is referred to the price's node. `given` is the user's own."""

    given: Scenario


def at_node(scenario: Scenario) -> Scenario:
    """A contract settles on the price itself, so it covers its MW over its owner's factor."""
    check_scenario(scenario)
    if isinstance(scenario, Referred) or (unit_factors(scenario) == 1).all():
        return scenario
    referred = Referred.__new__(Referred)
    vars(referred).update(vars(scenario), given=scenario)
    referred.suppliers = to_node(scenario, scenario.suppliers.drop(columns="loss_factor"))
    if scenario.offers is not None:
        referred.offers = to_node(scenario, scenario.offers)
    if scenario.bids is not None:
        referred.bids = scenario.bids / unit_factors(scenario).reindex(scenario.bids.columns, fill_value=1.0)
    if scenario.contracts is not None:
        factors = owner_factors(scenario).reindex(scenario.contracts.columns, fill_value=1.0)
        referred.contracts = scenario.contracts / factors
    return referred


def as_given(scenario: Scenario) -> Scenario:
    return scenario.given if isinstance(scenario, Referred) else scenario


def unit_factors(scenario: Scenario) -> pd.Series:
    suppliers = as_given(scenario).suppliers
    given = suppliers["loss_factor"].astype(float).fillna(1.0) if "loss_factor" in suppliers else 1.0
    return pd.Series(given, suppliers.index, name="loss_factor")


def owner_factors(scenario: Scenario) -> pd.Series:
    """Each owner's mean factor, weighted by p_max where all its units have one."""
    factors, owners = unit_factors(scenario), scenario.owners
    size = scenario.suppliers.reindex(columns=["p_max"])["p_max"].astype(float)
    has_sizes = size.between(0, np.inf, inclusive="left").groupby(owners).transform("all")
    weights = size.where(has_sizes & (size.groupby(owners).transform("sum") > 0), 1.0)
    return (factors * weights).groupby(owners, sort=False).sum() / weights.groupby(owners, sort=False).sum()


def to_node(scenario: Scenario, table: pd.DataFrame) -> pd.DataFrame:
    """A table with a row or more for each supplier, from the units' own money."""
    factors = _by_row(scenario, table)
    return table.assign(**{name: table[name] / factors for name in _money_in(table)})


def to_units(scenario: Scenario, table: pd.DataFrame) -> pd.DataFrame:
    """The way back."""
    factors = _by_row(scenario, table)
    return table.assign(**{name: table[name] * factors for name in _money_in(table)})


def _by_row(scenario: Scenario, table: pd.DataFrame) -> Any:
    names = table.get("supplier", table.index)
    return unit_factors(scenario).reindex(names, fill_value=1.0).to_numpy()


def _money_in(table: pd.DataFrame) -> list[str]:
    return list(table[:0].filter(regex=MONEY).select_dtypes("number").columns)


def warn_of_mixed_factors(scenario: Scenario, owners: list[str]) -> None:
    """These owners act on the price. Their markups are exact only where all of an owner's units share a factor."""
    counts = unit_factors(scenario).groupby(scenario.owners).nunique()
    if mixed := [owner for owner in owners if counts[owner] > 1]:
        warn(
            f"The units of {listing(mixed)} differ in loss_factor. Markups and regret take an owner's units as paid "
            "alike, so they are approximate."
        )
