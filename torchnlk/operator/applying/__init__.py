"""From coefficients to u -> L[u]. `prepare` chooses the engine for the geometry and the terms."""
