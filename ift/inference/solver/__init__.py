"""The one adaptive integrator, for many draws at once."""
