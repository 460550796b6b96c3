# No fit: only the baseline runs.
name: none
