# One unknown β for each equation.
name: learned_per_state
# `make conf` writes the rest from ift/settings.
start: null  # the β to begin at
