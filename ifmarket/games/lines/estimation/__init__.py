"""Inference in the paper's game, in which each unit bids a straight line."""
