"""The one predictor, which `run` and `backtest` both call."""
