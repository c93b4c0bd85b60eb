"""Section 6 of the paper, computed afresh."""
