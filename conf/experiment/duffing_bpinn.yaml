# @package _global_
# The Duffing oscillator and its forecast, by B-PINN.
defaults:
  - override /guide: none
  - override /baseline: bpinn
model: duffing
beta: 200
forecast: 50
