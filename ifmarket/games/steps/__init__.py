"""The steps game: costs are staircases, and each owner acts on a price impact that the history shows."""
