"""From a model file to a checked model: expressions, priors and observations."""
