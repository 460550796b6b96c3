# A limit cycle with sharp bursts, where the priors' centre is a steady state.
parameters:
  a: lognormal(0, 1)
  b: lognormal(0, 1)
  sigma: half_normal(1)
states:
  x: {initial: "lognormal(0, 1)"}
  y: {initial: "lognormal(0, 1)"}
equations:
  x: a - (b + 1) * x + x^2 * y
  y: b * x - x^2 * y
observations:
  y: student_t(3, y, sigma)
simulate:
  parameters: {a: 1, b: 4, sigma: 0.2}
  initial: {x: 1, y: 1}
  times: {step: 0.7}
  T: 42
