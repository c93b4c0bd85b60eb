"""Exact rewritings that give a model the shape of a `Program`: a unit's column holds its bid, and nothing else."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ifmarket.compiler.standard_form import Matrices, refuse
from ifmarket.models.data import Array
from ifmarket.models.program import Key


def name_of(key: Key) -> str:
    kind, name = key
    if kind == "added":
        return str(name)
    return kind if name is None else f"{kind}[{name}]"


def with_rows(m: Matrices, keys: list[Key], terms: Any, floor: Array, ceiling: Array, is_paid: bool) -> Matrices:
    terms = coo_array(terms)
    return replace(
        m,
        rows=m.rows + keys,
        floor=np.append(m.floor, floor),
        ceiling=np.append(m.ceiling, ceiling),
        is_paid=np.append(m.is_paid, np.full(len(keys), is_paid)),
        row=np.append(m.row, terms.row + len(m.rows)),
        column=np.append(m.column, terms.col),
        value=np.append(m.value, terms.data),
    )


def with_columns(m: Matrices, keys: list[Key], lower: Array, cost: Array, slope: Array) -> Matrices:
    """Add columns that have no upper bound."""
    new = np.arange(len(keys)) + len(m.columns)
    return replace(
        m,
        columns=m.columns + keys,
        lower=np.append(m.lower, lower),
        upper=np.append(m.upper, np.full(len(keys), np.inf)),
        cost=np.append(m.cost, cost),
        first=np.append(m.first, new),
        second=np.append(m.second, new),
        curvature=np.append(m.curvature, slope),
    )


def limits_as_bounds(m: Matrices, count: int) -> Matrices:
    """An unpaid row on one unit's output is a limit like p_max. It is moved to the unit's bounds, and left empty."""
    is_limit = (np.bincount(m.row, minlength=len(m.rows)) == 1) & ~m.is_paid
    entries = np.flatnonzero(is_limit[m.row] & (m.column < count) & (m.value != 0))
    if not len(entries):
        return m
    row, column = m.row[entries], m.column[entries]
    ends = np.array([m.floor[row], m.ceiling[row]]) / m.value[entries]
    ends = np.where(m.value[entries] > 0, ends, ends[::-1])
    lower, upper, floor, ceiling = m.lower.copy(), m.upper.copy(), m.floor.copy(), m.ceiling.copy()
    np.maximum.at(lower, column, ends[0])
    np.minimum.at(upper, column, ends[1])
    floor[row], ceiling[row] = -np.inf, np.inf
    return replace(m, lower=lower, upper=upper, floor=floor, ceiling=ceiling)


def balances_as_equalities(m: Matrices, count: int, buses: int) -> Matrices:
    """A balance that lets supply exceed demand gets a column for the excess."""
    if m.value[(m.row < buses) & (m.column < count)].sum() < 0 or np.isinf(m.floor[:buses]).any():
        refuse('"balance" must have supply on the left, equal to demand or above it')
    for k in np.flatnonzero(m.floor[:buses] != m.ceiling[:buses]):
        m = with_columns(m, [("excess", m.rows[k][1])], np.zeros(1), np.zeros(1), np.zeros(1))
        upper, ceiling = np.append(m.upper[:-1], m.ceiling[k] - m.floor[k]), m.ceiling.copy()
        ceiling[k] = m.floor[k]
        row, column = np.append(m.row, k), np.append(m.column, len(m.columns) - 1)
        m = replace(m, upper=upper, ceiling=ceiling, row=row, column=column, value=np.append(m.value, -1))
    return m


def separate_costs(m: Matrices, beta: Array, owner: Array, is_flow: Array) -> Matrices:
    """Move to new columns each cost on dispatch beyond its bid, each cost on a flow, and each product of two columns.

    A new column equals an eigenvector of the costs that it takes over, so that the Hessian is left diagonal. A cost
    on one owner's output alone is that owner's. Any other is passed on to the units through a shadow price.
    """
    size, count, is_square = len(m.columns), len(beta), m.first == m.second
    slope = np.bincount(m.first[is_square], m.curvature[is_square], size).astype(float)
    slope[:count] = np.where(np.isclose(slope[:count], beta, rtol=1e-12, atol=0), 0, slope[:count] - beta)
    if (slope < 0).any():
        refuse(f"the objective is not convex in {name_of(m.columns[slope.argmin()])}, once the bids are taken out")
    is_moved = ((m.cost != 0) | (slope != 0)) & ((np.arange(size) < count) | is_flow)
    is_moved[m.first[~is_square]] = is_moved[m.second[~is_square]] = True
    left = np.where(is_moved, 0, slope)
    left[:count] = beta
    diagonal = np.arange(size)
    separated = replace(m, cost=np.where(is_moved, 0, m.cost), first=diagonal, second=diagonal, curvature=left)
    if not is_moved.any():
        return separated

    products = coo_array((m.curvature[~is_square], (m.first[~is_square], m.second[~is_square])), (size, size)).tocsr()
    group = connected_components(products, directed=False)[1]
    for number in np.unique(group[is_moved]):
        columns = np.flatnonzero(group == number)
        block = products[columns][:, columns].toarray()
        slopes, vectors = np.linalg.eigh(block + block.T + np.diag(slope[columns]))
        if slopes[0] < -1e-9 * abs(slopes[-1]):
            refuse(f"the objective is not convex in {name_of(m.columns[columns[0]])}, once the bids are taken out")
        slopes, costs = np.where(slopes > 1e-9 * slopes[-1], slopes, 0), m.cost[columns] @ vectors
        used = np.flatnonzero((slopes > 0) | (np.abs(costs) > 1e-12 * np.abs(costs).max()))
        keys: list[Key] = [("cost", f"{name_of(m.columns[columns[0]])} {k}") for k in used]
        terms = np.hstack([np.zeros((len(used), len(separated.columns))), -np.eye(len(used))])
        terms[:, columns] = vectors.T[used]
        is_own = columns.max() < count and len(set(owner[columns])) == 1
        separated = with_columns(separated, keys, np.full(len(used), -np.inf), costs[used], slopes[used])
        separated = with_rows(separated, keys, terms, np.zeros(len(used)), np.zeros(len(used)), not is_own)
    return separated


def bounds_as_rows(m: Matrices, columns: Array) -> Matrices:
    """Restate these columns' bounds as rows, so that the bounds still hold once the columns are eliminated."""
    bounded = columns[np.isfinite(m.lower[columns]) | np.isfinite(m.upper[columns])]
    if not len(bounded):
        return m
    keys: list[Key] = [("bound", name_of(m.columns[j])) for j in bounded]
    terms = coo_array((np.ones(len(bounded)), (np.arange(len(bounded)), bounded)))
    return with_rows(m, keys, terms, m.lower[bounded], m.upper[bounded], True)
