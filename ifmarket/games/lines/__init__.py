"""The paper's game: costs and bids are linear, and owners use all their market power."""
