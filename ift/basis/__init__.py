"""Linear bases on s in [0, 1], the time since the start as a share of the record."""
