# Square roots near zero, under flat priors. The upper tank is hidden.
parameters:
  upper: uniform(0, 100)
  lower: uniform(0, 100)
  sigma: uniform(0, 10)
states:
  top: {initial: "uniform(0, 50)"}
  bottom: {initial: "uniform(0, 50)"}
equations:
  top: 0.05 - upper * sqrt(top)
  bottom: upper * sqrt(top) - lower * sqrt(bottom)
observations:
  bottom: normal(bottom, sigma)
simulate:
  parameters: {upper: 0.4, lower: 0.3, sigma: 0.05}
  initial: {top: 4, bottom: 0.5}
  times: {step: 0.5}
  T: 25
