"""What advised offers earn against real ones, and how often P10 to P90 holds the price. The last ten days of each."""

import numpy as np

import ifmarket
from benchmarks.cases import DATA, processor_time
from ifmarket.games.past_days import Day
from ifmarket.history.record import read_record
from tests.public_data import load, profit_backtest

DEMAND_ERROR = 0.03


def profits():
    yield "history", "owner", "share of the possible gain", "95% interval", "seconds"
    for name in ("assume-naive", "assume-flexable", "assume-flexable with offers") if DATA.exists() else ():
        for owner in load(DATA, name).suppliers.groupby("owner")["p_max"].sum().nlargest(3).index:
            seconds, result = processor_time(profit_backtest, DATA, name, owner)
            won = result.summary["share_won"]
            yield name, owner, f"{won['share']:.0%}", f"{won['low']:.0%} to {won['high']:.0%}", seconds


def spread():
    yield "history", "prices within P10 to P90"
    for name in ("assume-naive", "assume-flexable", "south-australia") if DATA.exists() else ():
        record, random, held = read_record(load(DATA, name)), np.random.default_rng(0), []
        for number in np.unique(record.day)[-10:]:
            day = Day.of(record, np.flatnonzero(record.day == number))
            demand = day.horizon.table["demand"].to_numpy() * random.normal(1, DEMAND_ERROR, len(day.rows))
            scenario = day.scenario
            scenario.forecast = day.horizon.table.assign(demand=demand, demand_sd=DEMAND_ERROR * demand)
            market, price = ifmarket.run(scenario).expected, record.price[day.rows]
            held += list((market["price_p10"] <= price) & (price <= market["price_p90"]))
        yield name, f"{np.mean(held):.0%}"


MEASURES = profits, spread
