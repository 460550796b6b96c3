"""From an SBML file to a `Network`, and from that to the blocks of a model file."""
