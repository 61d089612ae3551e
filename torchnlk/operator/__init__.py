"""L itself: apply it, invert it, and its symbol, modes and moduli."""
