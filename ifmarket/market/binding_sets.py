"""H for any compiled program: a matrix for each owner, from the KKT system with the binding set held."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifmarket.market.state import Market
from ifmarket.models.data import Array
from ifmarket.models.program import Program


@dataclass(frozen=True)
class BindingSet:
    """One period: which columns are `free` and which rows are `binding`, at the columns x and the duals y."""

    program: Program
    free: Array
    binding: Array
    x: Array
    y: Array


@dataclass(frozen=True)
class Rows:
    """All that H depends on besides the units' slopes and owners. The fields are a `Program`'s, in its binding rows.

    `price_terms` are the market's, for the buses that transmission rights name.
    """

    matrix: Array
    unpaid: Array
    hub: Array
    free: Array
    other_slopes: Array
    holder: Array
    price_terms: Array


class Regime:
    """markup = `effect` @ P - `contract_effect` K + `rest_effect` @ (the other columns, then the binding duals).

    The last term is zero unless some row is unpaid. An owner then also counts what it earns on the columns that it
    holds, and ignores the shadow prices that it does not pay.

    Transmission rights add `rights_effect`, the fall in each named bus's price, times the owner's MW there.
    """

    def __init__(self, market: Market, rows: Rows) -> None:
        count, matrix, paid = len(market.units), rows.matrix, rows.matrix - rows.unpaid
        self.rows, self.slope = rows, np.append(market.beta, rows.other_slopes)
        size, is_unit = len(self.slope), np.arange(len(self.slope)) < count
        owner = np.where(rows.holder >= 0, market.owner[rows.holder], -1)
        # Column i: the MW by which the others back down when unit i sells one more. Likewise for the part of each
        # own column that is paid for, and for the owner's hub.
        self.displaced, self.hub_displaced = np.zeros((2, size, count))
        self.paid_displaced, self.is_defined = np.zeros((size, size)), np.ones(count, bool)
        self.can_displace = np.ones(count, bool)
        # For each owner: the MW by which the others back down when one more arrives at a bus that rights name.
        self.bus_displaced = np.zeros((len(market.owners), size, rows.price_terms.shape[1]))
        for o in range(len(market.owners)):
            units, held = np.flatnonzero((owner == o) & is_unit), np.flatnonzero(owner == o)
            others = np.flatnonzero(rows.free & ~((owner == o) & is_unit))
            amounts = np.column_stack([matrix[:, units], paid[:, held], rows.hub])
            width = amounts.shape[1]
            change, is_met = _redispatch(matrix[:, others], self.slope[others], np.hstack([amounts, rows.price_terms]))
            self.bus_displaced[o, others], change, is_met = change[:, width:], change[:, :width], is_met[:width]
            self.displaced[others[:, None], units] = change[:, : len(units)]
            self.paid_displaced[others[:, None], held] = change[:, len(units) : -1]
            self.hub_displaced[others[:, None], units] = change[:, -1:]
            self.can_displace[units] = is_met[: len(units)]
            self.is_defined[units] = is_met[: len(units)][rows.free[units]].all() and is_met[len(units) : -1].all()
        # Prices fall by what that does to the others' bids.
        is_own = market.owner[:, None] == owner
        fall = self.slope[:, None] * self.displaced
        effect = fall.T @ self.paid_displaced * is_own
        ignored = rows.unpaid[:, :count].T - (self.displaced.T * is_own) @ rows.unpaid.T
        self.is_sibling, self.effect = is_own[:, :count], effect[:, :count]
        self.rest_effect = np.hstack([effect[:, count:], ignored])
        self.contract_effect = (fall * self.hub_displaced).sum(axis=0)
        self.rights_effect = np.einsum("ji,ijb->ib", fall, self.bus_displaced[market.owner])

    @cached_property
    def feedback(self) -> Array:
        """Solves change in bid = gap + change in markup, for the change in bid."""
        free, block, count = self.rows.free, self.rows.matrix[:, self.rows.free], len(self.effect)
        system = np.block([[np.diag(self.slope[free]), -block.T], [-block, np.zeros((len(block), len(block)))]])
        units = np.flatnonzero(free[:count])
        # The fall in each column and dual for a unit rise in each bid.
        fall = np.zeros((len(free) + len(block), count))
        moving = np.append(free, np.ones(len(block), bool))
        fall[np.ix_(moving, units)] = np.linalg.pinv(system, 1e-12, hermitian=True)[:, : len(units)]
        return np.linalg.inv(np.eye(count) + np.hstack([self.effect, self.rest_effect]) @ fall)


def _redispatch(rows: Array, slope: Array, amounts: Array) -> tuple[Array, Array]:
    """The cheapest change in these columns that moves the rows by each column of `amounts`, and whether it does."""
    system = np.block([[np.diag(slope), -rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    target = np.vstack([np.zeros((len(slope), amounts.shape[1])), amounts])
    answer = np.linalg.lstsq(system, target, rcond=1e-12)[0]
    return answer[: len(slope)], np.abs(system @ answer - target).max(axis=0) < 1e-7


@dataclass(frozen=True)
class ConstrainedRegimes:
    """Each group is a `Regime`, the periods that share it, and their other columns and binding duals."""

    market: Market
    groups: Sequence[tuple[Regime, Array, Array]]

    @classmethod
    def of(cls, market: Market, sets: Iterable[BindingSet | None]) -> "ConstrainedRegimes":
        """A period's binding set is None where it is not known."""
        count, found = len(market.units), {}
        for t, known in enumerate(sets):
            if known is None:
                continue
            program, binding = known.program, known.binding
            unpaid = program.direct[binding] * ~program.is_paid[binding, None]
            rows = Rows(
                matrix=program.matrix[binding],
                unpaid=unpaid,
                hub=program.hub[binding],
                free=known.free,
                other_slopes=program.slope[count:],
                holder=program.holder,
                price_terms=market.price_terms(t)[binding],
            )
            # Load shares move the hub from period to period, which matters only to contracts.
            hub = rows.hub.round(12) * market.contracts[t].any() + 0.0
            key = b"".join(values.tobytes() for values in vars(replace(rows, hub=hub)).values())
            if key not in found:
                found[key] = Regime(market, rows), list[int](), list[Array]()
            found[key][1].append(t)
            found[key][2].append(np.append(known.x[count:], known.y[binding]))
        return cls(market, [(regime, np.array(rows), np.array(rest)) for regime, rows, rest in found.values()])

    def _blank(self, fill: float) -> Array:
        return np.full(self.market.lower.shape, fill)

    def _rights(self, rows: Array) -> Array:
        """Periods by units by buses: the rights of each unit's owner."""
        return self.market.rights_held(rows)[:, self.market.owner]

    def markup(self, dispatch: Array) -> Array:
        markup, sold = self._blank(np.nan), self.market.contracts[:, self.market.owner]
        for regime, rows, rest in self.groups:
            # A missing reading must not spread to other owners through a zero in H.
            unread = np.isnan(dispatch[rows]) @ regime.is_sibling
            value = np.nan_to_num(dispatch[rows]) @ regime.effect.T - sold[rows] * regime.contract_effect
            value += (self._rights(rows) * regime.rights_effect).sum(axis=2)
            markup[rows] = np.where(regime.is_defined & ~unread, value + rest @ regime.rest_effect.T, np.nan)
        return markup

    def own_effect(self) -> Array:
        effect = self._blank(np.nan)
        for regime, rows, _ in self.groups:
            effect[rows] = np.where(regime.is_defined, np.diag(regime.effect), np.nan)
        return effect

    def pass_through(self, cost_change: Array) -> Array:
        change = self._blank(0.0)
        for regime, rows, _ in self.groups:
            change[rows] = cost_change[rows] @ regime.feedback.T
        return change

    def slope_effect(self, dispatch: Array, weights: Array) -> Array:
        count, sold = len(self.market.units), self.market.contracts[:, self.market.owner]
        effect = np.zeros((count, count))
        for regime, rows, _ in self.groups:
            output = weights[rows].T @ np.nan_to_num(dispatch[rows]) * regime.is_sibling
            contracts = (weights[rows] * sold[rows]).sum(axis=0)[:, None]
            net = output @ regime.paid_displaced[:, :count].T - contracts * regime.hub_displaced.T
            rights = (weights[rows][:, :, None] * self._rights(rows)).sum(axis=0)
            net += np.einsum("ib,ijb->ij", rights, regime.bus_displaced[self.market.owner])
            effect += (regime.displaced.T * regime.slope * net)[:, :count]
        return effect

    def under(self, market: Market) -> "ConstrainedRegimes":
        return ConstrainedRegimes(market, [(Regime(market, old.rows), rows, rest) for old, rows, rest in self.groups])
