"""Inference in the steps game: rising steps of cost, and a price impact for each owner."""
