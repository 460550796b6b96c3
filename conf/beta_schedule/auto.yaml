# fixed when beta is given, learned when it is not.
name: auto
# `make conf` writes the rest from ift/settings.
start: null  # annealed, learned, learned_per_state: the β to begin at
