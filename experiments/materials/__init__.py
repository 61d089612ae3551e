"""Directions, materials and solids, on data from other programs."""
