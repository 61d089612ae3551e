"""From recorded frames to a fit. The method is in docs/reference/trajectories.md."""
