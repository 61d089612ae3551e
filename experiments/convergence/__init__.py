"""Convergence as the mesh refines."""
