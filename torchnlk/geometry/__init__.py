"""Where the data lives: which points lie within a horizon, and their weights."""
