"""From tables to what happened. Both games read it."""
