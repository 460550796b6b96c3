"""The study of `mend=true`: a term is dropped from each system, and must be found again."""
