"""From a history to costs: who was marginal, what their bids imply, and the estimators."""
