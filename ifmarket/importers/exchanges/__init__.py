"""The prices and aggregated curves that power exchanges publish, as scenarios."""

from ifmarket.importers.exchanges.jepx import import_jepx
from ifmarket.importers.exchanges.omie import import_omie

__all__ = ["import_jepx", "import_omie"]
