"""From sums to coefficients: the SIDA-RKHS, priors, λ, noise in u and constraints."""
