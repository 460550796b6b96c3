# @package _global_
# The food chain as the record grows, by SMC².
defaults:
  - override /guide: none
  - override /baseline: smc2
model: lotka3
beta: 1e4
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      T: "10,20,30,40,50,60,70,80,90,100"
