"""From the tables of a PEtab problem, version 1 or 2, to a model file and its data."""
