# Raises β from beta_schedule.start to the given beta.
name: annealed
