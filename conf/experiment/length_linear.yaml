# @package _global_
# The food chain as the record grows, by the paper's algorithm with linear guides.
defaults:
  - override /guide: meanfield
model: lotka3
guide:
  family: linear
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      beta: "1e4,1e5"
      T: "10,20,30,40,50,60,70,80,90,100"
