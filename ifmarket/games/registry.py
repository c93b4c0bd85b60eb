"""The games that there are: each folder here that has a `game.py`."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from ifmarket import games
from ifmarket.errors import check_choice
from ifmarket.games.fitted import FittedMarket
from ifmarket.games.game import Game


@cache
def all_games() -> dict[str, Game[Any]]:
    folders = [module.name for module in iter_modules(games.__path__) if module.ispkg]
    return {name: import_module(f"{games.__name__}.{name}.game").GAME for name in folders}


def game_named(name: str) -> Game[Any]:
    check_choice("game", name, all_games())
    return all_games()[name]


def game_of(fitted: FittedMarket) -> Game[Any]:
    return game_named(fitted.game_name)
