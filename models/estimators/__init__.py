"""Estimators beyond the paper's LP (9)."""
