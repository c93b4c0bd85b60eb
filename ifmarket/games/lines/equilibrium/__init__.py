"""Best responses and Nash equilibria of linear bids."""
