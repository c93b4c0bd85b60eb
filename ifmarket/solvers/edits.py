"""Which model files differ from those that the fast paths are tested against.

The clearing model is compiled, so its edits need no such check. The other models have fast paths of their own, and
once a file is edited its stage is solved through Pyomo instead.
"""

import hashlib
from functools import cache
from importlib.resources import files

MARKET = ("conditions.py", "kkt/bounds.py", "kkt/rest.py")
FILES = {
    "clear": (),
    "respond": ("best_response.py", *MARKET),
    "equilibrium": ("best_response.py", *MARKET, "nash.py", "kkt/owners.py"),
    "offer": ("offer_curve.py",),
    "estimate": (
        "inverse.py",
        "estimators/coefficients.py",
        "estimators/least_squares.py",
        "estimators/robust.py",
        "estimators/lost_profit.py",
    ),
}

# Once the tests hold a changed model equal to its fast path, `python -m ifmarket.solvers.edits` prints these afresh.
TESTED = {
    "best_response.py": "bb7003a31f30",
    "conditions.py": "a29061df9ad8",
    "kkt/bounds.py": "33796ab3924b",
    "kkt/rest.py": "75cc4f17570f",
    "nash.py": "0d87df56e1d6",
    "kkt/owners.py": "a07e243e7bbc",
    "offer_curve.py": "12ca379549dc",
    "inverse.py": "839acd65757a",
    "estimators/coefficients.py": "49ab76d859cc",
    "estimators/least_squares.py": "6acb24e7114f",
    "estimators/robust.py": "74dbc0a86345",
    "estimators/lost_profit.py": "04152cdf6605",
}


def fingerprint(name: str) -> str:
    text = files("ifmarket.models").joinpath(name).read_text(encoding="utf-8")
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@cache
def _is_edited(name: str) -> bool:
    return fingerprint(name) != TESTED[name]


def edited(stage: str) -> list[str]:
    return [f"models/{name}" for name in FILES[stage] if _is_edited(name)]


if __name__ == "__main__":
    print({name: fingerprint(name) for names in FILES.values() for name in names})
