"""Fits at the defaults of many generated problems, of the kinds that users write."""
