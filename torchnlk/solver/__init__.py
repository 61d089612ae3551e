"""Priors, λ and constraints, on matrices alone."""
