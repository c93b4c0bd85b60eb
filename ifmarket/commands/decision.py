"""What a run comes to: what to offer, and the price and profit to expect. The terminal and the report both say this."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifmarket.commands import advice
from ifmarket.commands.advice import Advice, TrackRecord
from ifmarket.commands.convergence import caveat
from ifmarket.commands.result import amount, per_hour, per_mwh
from ifmarket.errors import counted
from ifmarket.inputs.scenario import Scenario

P10_TO_P90 = "P10 to P90"


@dataclass(frozen=True)
class Spread:
    """A mean over the periods. `kind` says what its two ends are, and is empty if it has none."""

    mean: float
    low: float = np.nan
    high: float = np.nan
    kind: str = ""

    def __str__(self) -> str:
        return f" ({self.kind}: {amount(self.low)} to {amount(self.high)})" if self.kind else ""


@dataclass(frozen=True)
class Decision:
    """`periods` has the price with its spread, and the output, that the offers are expected to give.

    `gain` is over offering at cost, and None without a supplier. `real_price` is known where the periods are past ones.
    """

    action: str
    periods: pd.DataFrame
    price: Spread
    real_price: float | None
    profit: Spread
    gain: float | None
    risk: str
    track_record: TrackRecord
    caveats: list[str]

    @property
    def hindsight(self) -> str:
        return "" if self.real_price is None else f" It really was {amount(self.real_price)}, at the offers then made."

    def sentences(self, scenario: Scenario) -> list[str]:
        which = counted(len(self.periods), "forecast period" if self.real_price is None else "latest past period")
        mean = f"{amount(self.price.mean)} {per_mwh(scenario)}"
        price = f"Expect a mean price of {mean} over the {which}{self.price}.{self.hindsight}"
        earns = f"{amount(self.profit.mean)} {per_hour(scenario)}{self.profit}"
        if self.gain is None:
            return [price, f"At the equilibrium, the units that have a cost together earn {earns}.", *self.caveats]
        beside = f", {_more(self.gain)} than offering at cost" if self.gain else ""
        lines = [self.action, price, f"That earns {earns}{beside}. {self.risk}"]
        if (past := self.track_record).gain:
            lines.append(f"In the backtest, such offers earned {_more(past.gain)} than offering at cost. {past.method}")
        return [*lines, *self.caveats]


def _more(gain: float) -> str:
    return f"{amount(abs(gain))} {'more' if gain >= 0 else 'less'}"


def decide(scenario: Scenario, advised: Advice, fit: pd.DataFrame, supplier: str | None) -> Decision:
    result, strategy, outlook = advised.equilibrium, advised.strategy, advised.outlook
    output = result.dispatch[advised.offers["supplier"].unique()].sum(axis=1)
    periods = result.market[["price", "price_p10", "price_p90"]].assign(output=output)
    if strategy:
        # Its scenarios leave out some of the predictor's error, which the equilibrium's spread has.
        ours, moved = strategy.periods, periods.add(strategy.periods["price"] - periods["price"], axis=0)
        periods = ours.assign(
            price_p10=np.minimum(ours["price_p10"], moved["price_p10"]),
            price_p90=np.maximum(ours["price_p90"], moved["price_p90"]),
        )
    means = periods.mean()
    has_spread = amount(means["price_p10"]) != amount(means["price_p90"])
    profit, gain, risk = Spread(result.profits.sum(axis=1).mean()), None, ""
    if outlook is not None:
        profit, gain, risk = _profit(outlook), -outlook["change"][advice.AT_COST], _risk(outlook)
    return Decision(
        action=_action(scenario, advised, supplier),
        periods=periods,
        price=Spread(means["price"], means["price_p10"], means["price_p90"], P10_TO_P90 if has_spread else ""),
        real_price=fit["price"].reindex(periods.index).mean() if scenario.forecast is None else None,
        profit=profit,
        gain=gain,
        risk=risk,
        track_record=advised.track_record,
        caveats=caveat(result.market),
    )


def _action(scenario: Scenario, advised: Advice, supplier: str | None) -> str:
    strategy, money = advised.strategy, per_mwh(scenario)
    if supplier is None or advised.outlook is None:
        return "These are every unit's offers at the equilibrium. Name a supplier to get its own best ones."
    if strategy is None:
        markups = (advised.equilibrium.bids - advised.curves.costs)[advised.offers["supplier"].unique()]
        markup = markups.to_numpy().mean()
        side = "above" if markup >= 0 else "below"
        return f"{supplier} should offer {amount(abs(markup))} {money} {side} cost on average."
    if not strategy.share:
        return f"{supplier} should offer its cost, because {strategy.reason}."
    means, most = strategy.periods.mean(), max(markup.max(initial=0) for markup, _ in strategy.markups)
    return (
        f"{supplier} should offer up to {amount(most)} {money} above cost. On average it then sells "
        f"{means['output']:,.0f} MW at {amount(means['price'])}, against {means['output_at_cost']:,.0f} MW at "
        f"{amount(means['price_at_cost'])} if it offers its cost."
    )


def _profit(outlook: pd.DataFrame) -> Spread:
    ours, cases = outlook.T[advice.EXPECTED], outlook["profit"].drop(advice.AT_COST)
    if "profit_p10" in ours:
        return Spread(ours["profit"], ours["profit_p10"], ours["profit_p90"], P10_TO_P90)
    return Spread(ours["profit"], cases.min(), cases.max(), "cases tried")


def _risk(outlook: pd.DataFrame) -> str:
    change = outlook["change"].drop(advice.AT_COST)
    if change.min() >= 0:
        return "No other case tried lowers the profit."
    return f"If {change.idxmin()}, the profit falls by {amount(-change.min())}."
