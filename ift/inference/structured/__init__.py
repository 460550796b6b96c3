"""The structured engine: the path is integrated out, and the rest is sampled."""
