# Relaxation oscillations whose jumps fall between measurements. The velocity is hidden.
parameters:
  mu: lognormal(0, 1.5)
  sigma: half_normal(0.5)
states:
  x: {initial: "normal(0, 2)"}
  v: {initial: "normal(0, 1)"}
equations:
  x: v
  v: mu * (1 - x^2) * v - x
observations:
  x: normal(x, sigma)
simulate:
  parameters: {mu: 8, sigma: 0.1}
  initial: {x: 2, v: 0}
  times: {step: 0.5}
  T: 50
