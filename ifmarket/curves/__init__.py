"""A market that is known by its aggregated curves: no rival has a name or a cost."""
