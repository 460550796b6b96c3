"""Paths as piecewise polynomials, their energy, and the integral over them."""
