# @package _global_
# The food chain as β rises, by the paper's algorithm with linear guides.
defaults:
  - override /guide: meanfield
model: lotka3
guide:
  family: linear
T: 50
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      beta: "10,100,1e3,1e4,1e5"
