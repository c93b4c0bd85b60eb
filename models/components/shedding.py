"""Demand that no offer serves at the price cap is shed, and the cap is then the price."""

import math
from typing import Any

import pyomo.environ as pyo

from ifmarket.models.data import Auction


def add_shedding(model: Any, auction: Auction) -> None:
    model.negative_load = pyo.Param(mutable=True, doc="The MW that buses with a negative load put in")
    model.shedding = block = pyo.Block()
    block.buses = pyo.Set(initialize=model.buses if math.isfinite(auction.price_cap) else [])
    block.unserved = pyo.Var(
        block.buses, bounds=lambda _, bus: (0, model.load_share[bus] * (model.demand + model.negative_load))
    )
    block.supply = pyo.Expression(model.buses, rule=lambda b, bus: b.unserved[bus] if bus in b.buses else 0)
    block.cost = pyo.Expression(expr=sum(auction.price_cap * mw for mw in block.unserved.values()))
