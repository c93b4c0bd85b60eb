"""Moving all of a market's offers together, so that it clears at another price."""

from dataclasses import replace

from ifmarket.market.assembly import with_servable_demand
from ifmarket.market.clearing import clear_market
from ifmarket.market.offers import Offers
from ifmarket.market.state import Market
from ifmarket.models.data import Array


def shift_to_price(market: Market, offers: Offers | Array, price: Array) -> Array:
    """What to add to every offer for the market to clear at this price, even where demand follows the price."""
    if market.demand_slope:
        loads = market.loads - market.demand_slope * price[:, None] * market.values()["load_share"]
        market = with_servable_demand(replace(market, loads=loads, demand_slope=0.0))
    return price - clear_market(market, offers).price
