# No baseline.
name: none
