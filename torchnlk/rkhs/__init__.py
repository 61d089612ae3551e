"""From data to the statistics (G, g, ρ), the generalized eigenproblem and the norm."""
