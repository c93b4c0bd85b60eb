"""AEMO's MMS files, as a scenario for one region of Australia's National Electricity Market."""

from ifmarket.importers.aemo.scenario import import_aemo

__all__ = ["import_aemo"]
