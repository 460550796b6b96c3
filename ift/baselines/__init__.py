"""Other methods for the same problem, to compare with."""
