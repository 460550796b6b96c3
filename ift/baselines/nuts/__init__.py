"""NUTS on the solved ODE, with a solver of its own so that it is an independent check."""
