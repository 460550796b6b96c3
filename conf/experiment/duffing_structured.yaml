# @package _global_
# The Duffing oscillator and its forecast, by the structured engine with and without Z.
model: duffing
beta: 200
forecast: 50
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      guide.partition: "true,false"
