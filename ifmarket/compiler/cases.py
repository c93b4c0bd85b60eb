"""Recognising what a compiled model is, by reading it at random values of its Params."""

from dataclasses import dataclass

import numpy as np

from ifmarket.compiler.formulas import Values, param_sizes
from ifmarket.compiler.rewriting import name_of
from ifmarket.compiler.standard_form import StandardForm, refuse
from ifmarket.models.data import Array, Auction
from ifmarket.models.program import Program

BIDS = ("alpha", "step_price")


@dataclass(frozen=True)
class Case:
    """What is sure of a model in every period.

    It `keeps_limits` if p_min and p_max are the units' bounds, and `is_lossless` if their output adds up to demand.
    It `is_plain` if it holds no more than the scenario's tables say. One that `is_pool` also has a single price.
    That is the case that has closed forms.
    """

    keeps_limits: bool = False
    is_lossless: bool = False
    is_plain: bool = False
    is_pool: bool = False


def trial_values(auction: Auction) -> dict[str, Array]:
    """One period of random data, with bids of zero. A Param's values do not depend on the others' sizes."""
    values = {
        name: np.random.default_rng(seed).uniform(1, 2, (1, size))
        for seed, (name, size) in enumerate(param_sizes(auction).items())
    }
    values["load_share"] /= values["load_share"].sum()
    values["load_offset"] -= values["load_offset"].mean()
    values["p_max"] += 1
    values["beta"] *= [i not in auction.steps for i in auction.suppliers]
    return values | {name: 0 * values[name] for name in BIDS} | {"widest_angle": np.full((1, 1), np.inf)}


def check_bids(form: StandardForm, auction: Auction) -> None:
    """Each bid must be the price of its own MW and no more, and a step must only add to its unit's output."""
    if bids_used := form.formulas.branches_on.intersection(BIDS):
        refuse(f'it holds a function of "{min(bids_used)}", which depends on the bids')
    values, random = trial_values(auction), np.random.default_rng(0)
    bids = {name: random.uniform(1, 2, values[name].shape) for name in BIDS}
    without, m = (form.matrices(form.formulas.evaluate(these)[0]) for these in (values, values | bids))
    steps = np.array([j for j, (kind, _) in enumerate(m.columns) if kind == "accepted"], int)
    if len(steps) != sum(auction.steps.values()):
        refuse('a step of "accepted" is fixed. Limit the dispatch of its unit instead')
    expected = without.cost.copy()
    expected[: len(auction.suppliers)] += bids["alpha"][0] * [i not in auction.steps for i in auction.suppliers]
    expected[steps] = bids["step_price"][0]
    is_wrong = ~_same(m.cost, expected) | (m.lower != without.lower) | (m.upper != without.upper)
    is_wrong[m.first[m.curvature != without.curvature]] = True
    if is_wrong.any():
        refuse(f"the cost of {name_of(m.columns[is_wrong.argmax()])} must be its own bid, plus terms without bids")
    is_wrong = (m.floor != without.floor) | (m.ceiling != without.ceiling)
    is_wrong[m.row[m.value != without.value]] = True
    if is_wrong.any():
        refuse(f'the constraint "{name_of(m.rows[is_wrong.argmax()])}" depends on the bids')

    row_of, unit_of = {key: k for k, key in enumerate(m.rows)}, {i: j for j, i in enumerate(auction.suppliers)}
    sums = {(row_of.get(("offered", i)), unit_of[i], 1.0) for i in auction.steps}
    sums |= {(row_of.get(("offered", m.columns[j][1][0])), j, -1.0) for j in steps.tolist()}
    offered = [k for k, (kind, _) in enumerate(m.rows) if kind == "offered"]
    entries = np.isin(m.column, steps) | np.isin(m.row, offered)
    is_sum = sums == set(
        zip(m.row[entries].tolist(), m.column[entries].tolist(), m.value[entries].tolist(), strict=True)
    )
    is_bounded = not m.lower[steps].any() and _same(m.upper[steps], values["step_size"][0]).all()
    is_flat = not np.isin([m.first, m.second], steps).any()
    if not (is_sum and is_bounded and is_flat) or m.floor[offered].any() or m.ceiling[offered].any():
        refuse('"accepted" or "offered" is changed, or used elsewhere. Write the change in terms of dispatch')


def recognise(form: StandardForm, program: Program, auction: Auction, values: Values) -> Case:
    """`program` is the model at these `values`."""
    if form.formulas.branches_on:
        return Case()
    given, count, network = {name: row[0] for name, row in values.items()}, len(auction.suppliers), auction.network
    units, balances, kinds = slice(count), program.rows_of("balance"), np.array([kind for kind, _ in program.columns])
    keeps_limits = _all_same(program.lower[units], given["p_min"]) and _all_same(program.upper[units], given["p_max"])
    # A row that became a bound leaves no trace where p_max happens to be the tighter of the two.
    keeps_limits &= {key for key in form.rows if key[0] == "added"} <= set(program.rows)
    serves = (kinds == "dispatch") | (kinds == "relief")
    is_lossless = _all_same(program.matrix[balances].sum(axis=0), serves)
    is_lossless = is_lossless and _all_same(program.floor[balances].sum(keepdims=True), given["demand"])

    at_own_bus = np.array(network.buses)[:, None] == [auction.bus[i] for i in auction.suppliers]
    holdings = np.array(auction.strategic, str)[:, None] == [auction.owner[i] for i in auction.suppliers]
    others = (kinds == "relief") | (kinds == "net_output")
    slopes = np.append(1 / given["demand_slope"] if auction.has_demand_slope else [], given["impact"])
    positions, loads = program.rows_of("position"), given["load_share"] * given["demand"] + given["load_offset"]
    between = np.zeros((len(holdings), len(network.links) + auction.has_demand_slope))
    is_plain = (
        keeps_limits
        and set(kinds) <= {"dispatch", "transfer", "relief", "net_output"}
        and {kind for kind, _ in program.rows} <= {"balance", "line", "position"}
        and _all_same(program.injection[:, units], at_own_bus)
        and _all_same(program.floor[balances], program.by_load[balances] @ loads)
        and not (program.cost.any() or program.fixed_cost)
        and _all_same(program.slope[others], slopes)
        and bool(np.isinf([program.lower[others], program.upper[others]]).all())
        and _all_same(program.matrix[positions], np.hstack([holdings, between, -np.eye(len(holdings))]))
        and _all_same([program.floor[positions], program.ceiling[positions]], [given["contract"]] * 2)
        and not program.is_paid[positions].any()
    )
    return Case(keeps_limits, is_lossless, is_plain, is_plain and is_lossless and len(network.buses) == 1)


def are_equal(one: Program, other: Program) -> bool:
    return all(
        a == b if isinstance(a, list) else _all_same(a, b)
        for a, b in ((getattr(one, name), getattr(other, name)) for name in Program.__dataclass_fields__)
    )


def _same(one: Array, other: Array) -> Array:
    return np.isclose(one, other, rtol=1e-10, atol=1e-10)


def _all_same(one: object, other: object) -> bool:
    a, b = np.asarray(one, float), np.asarray(other, float)
    return a.shape == b.shape and bool(_same(a, b).all())
