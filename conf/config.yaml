# What ift-run starts from. A config of your own can begin with the same list.
defaults:
  - ift
  - _self_
  - experiment: null
