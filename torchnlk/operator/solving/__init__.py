"""The u with L[u] = f: `solve` differentiates, `equilibrium` holds, and `inversion` inverts."""
