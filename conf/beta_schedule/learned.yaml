# One unknown β for all equations.
name: learned
