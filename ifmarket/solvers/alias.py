"""A second name for an indexed variable, which Pyomo's solver interfaces pass over."""

from collections.abc import Iterator
from typing import Any


class VariableAlias:
    """Reads like the variable, but is no component of the model, so it can be called `slack`."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable

    def import_enabled(self) -> bool:
        """Pyomo's appsi interfaces take any `model.slack` for a Suffix, and ask it this."""
        return False

    def __getitem__(self, index: Any) -> Any:
        return self.variable[index]

    def __setitem__(self, index: Any, value: float) -> None:
        self.variable[index] = value

    def __iter__(self) -> Iterator[Any]:
        return iter(self.variable)

    def __len__(self) -> int:
        return len(self.variable)

    def __getattr__(self, name: str) -> Any:
        # Copying and pickling look for special methods before `variable` is set, and must not find the variable's.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.variable, name)
