"""Converters from other formats to a scenario."""
