# Raises β from beta_schedule.start to the given beta.
name: annealed
# `make conf` writes the rest from ift/settings.
start: null  # the β to begin at
