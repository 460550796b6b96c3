"""The result of a run, and the run directory that keeps it."""
