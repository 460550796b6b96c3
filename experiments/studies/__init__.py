"""Statistical studies of the structured engine over many simulated data sets."""
