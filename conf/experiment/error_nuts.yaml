# @package _global_
# The food chain with a term of size α missing from the model, by NUTS.
defaults:
  - override /guide: none
  - override /baseline: nuts
model: lotka3
T: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      truth.alpha: "0,0.002,0.005,0.01"
