# @package _global_
# The Duffing oscillator and its forecast, by the paper's algorithm.
defaults:
  - override /guide: meanfield
model: duffing
beta: 200
forecast: 50
