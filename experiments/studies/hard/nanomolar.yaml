# Binding, in moles a litre, with priors many decades wide.
start: 0
parameters:
  on: loguniform(1e2, 1e10)
  off: loguniform(1e-7, 10)
  sigma: loguniform(1e-13, 1e-7)
states:
  bound: {initial: 0}
equations:
  bound: on * (5e-9 - bound) * (2e-9 - bound) - off * bound
observations:
  bound: normal(bound, sigma)
simulate:
  parameters: {on: 1e6, off: 2e-3, sigma: 4e-11}
  times: {first: 20, step: 20}
  T: 800
