"""SBML and PEtab, translated into a model file and a table of our own. `sources.py` is the way in."""
