# @package hydra
# Where results go. `out=` sets the first two.
run:
  dir: ""  # empty: a new folder under outputs/
sweep:
  dir: ""  # the same
  subdir: ""  # empty: each run's folder is named after its swept values
