"""From data to additive sums."""
