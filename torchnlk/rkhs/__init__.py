"""From data to additive sums (G, g, ρ), the generalized eigenproblem and the norm."""
