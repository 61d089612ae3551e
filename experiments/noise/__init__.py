"""Noise in u: the error of fits to pairs and to trajectories."""
