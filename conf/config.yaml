# Keys, types and defaults are the dataclasses of ift/settings; `ift-run --help` lists them.
# A file in one of the groups names a method, and may set any of that method's keys.
# The files in model/ are model files. They are read as plain data, never composed.
defaults:
  - _self_
  - basis: auto
  - guide: structured
  - optimizer: auto
  - beta_schedule: auto
  - baseline: none
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

max_seconds: null  # a time limit for each run

hydra:
  output_subdir: null
  job:
    name: ift
    chdir: false
  sweep:
    subdir: .
