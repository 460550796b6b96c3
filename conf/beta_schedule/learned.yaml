# One unknown β for all equations.
name: learned
# `make conf` writes the rest from ift/settings.
start: null  # the β to begin at
