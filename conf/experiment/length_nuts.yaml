# @package _global_
# The food chain as the record grows, by NUTS.
defaults:
  - override /guide: none
  - override /baseline: nuts
model: lotka3
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      T: "10,20,30,40,50,60,70,80,90,100"
