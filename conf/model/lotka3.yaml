# A food chain of three species: the first example of Hao and Bilionis (2023).
time_unit: s
parameters:
  a: lognormal(log(0.2), 1)
  b: lognormal(log(0.02), 1)
  c: lognormal(log(0.2), 1)
  d: lognormal(log(0.03), 1)
  e: lognormal(log(0.1), 1)
states:
  x1: {initial: "lognormal(log(30), 1)", scale: 30}
  x2: {initial: "lognormal(log(15), 1)", scale: 15}
  x3: {initial: "lognormal(log(12), 1)", scale: 12}
equations:
  x1: a * x1 - b * x1 * x2
  x2: b * x1 * x2 - c * x2 - d * x2 * x3
  x3: d * x2 * x3 - e * x3
observations:
  x1: normal(x1, 1.5)
  x2: normal(x2, 0.75)
  x3: normal(x3, 0.6)

simulate:
  parameters: {a: 0.1, b: 0.02, c: 0.1, d: 0.02, e: 0.1}
  initial: {x1: 10, x2: 10, x3: 10}
  times: {step: 0.5}
  T: 50
  # With alpha above 0 the top predator also eats the resource, which the fitted model leaves out.
  constants: {alpha: 0}
  extra_terms:
    x1: -alpha * x1 * x3
    x3: alpha * x1 * x3

# The paper has 41 functions at every length of record, and no lead: basis.size=41 guide.lead=0.
meanfield: {basis: fourier, period: 2, steps: 200000, start: paper, lead: 0.15}
smc2:
  initial:
    x1: lognormal(log(30) - 1, 0.25)
    x2: lognormal(log(15) - 0.5, 0.2)
    x3: lognormal(log(12) - 0.25, 0.2)
