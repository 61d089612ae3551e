"""Bases on [0, R], quadrature from a kernel to a stencil, and the stencil's symbol."""
