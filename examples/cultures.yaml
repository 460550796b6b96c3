# Six cultures grow on different amounts of sugar. Each has a growth rate of its own,
# drawn from a population whose centre and spread are estimated too.
time: hour
time_unit: h
experiment: flask
covariates: [sugar]
parameters:
  typical_rate: {prior: "lognormal(log(0.5), 1)", unit: 1/h}
  spread: half_normal(0.5)
  yield: lognormal(log(0.5), 1)
  sigma: half_normal(0.3)
  rate: {prior: "lognormal(log(typical_rate), spread)", per_experiment: true, unit: 1/h}
states:
  biomass: {initial: "lognormal(log(0.05), 1)", log: true, unit: g/L}
equations:
  biomass: rate * biomass * (1 - biomass / (yield * sugar))
observations:
  density: lognormal(log(biomass), sigma)

simulate:
  experiments: [A, B, C, D, E, F]
  covariates: {sugar: [2, 2, 5, 5, 10, 10]}
  # Each flask's rate is left out, so it is drawn from its prior, given the values here.
  parameters: {typical_rate: 0.6, spread: 0.2, yield: 0.45, sigma: 0.08}
  initial: {biomass: 0.04}
  times: {step: 1}
  T: 14
