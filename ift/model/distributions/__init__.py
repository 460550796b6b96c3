"""The distributions of priors and observations."""
