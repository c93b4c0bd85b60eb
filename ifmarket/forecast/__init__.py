"""What to expect of a fitted market, and how well it has predicted days that it had not seen."""
