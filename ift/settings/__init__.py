"""Typed settings of a run, and the checks that need neither the model nor the data."""
