"""How far to trust a fit: its held-out residual, checks, band and verdict."""
