# A driven oscillator in a double well, of which only the position is measured:
# the last example of Hao and Bilionis (2023).
time_unit: s
constants: {gamma: 0.37, omega: 1.2}
parameters:
  delta: normal(0, 1)
  alpha: normal(0, 1)
  rho: normal(0, 1)
states:
  x1: {initial: "normal(0, 1.5)", scale: 1.5, unit: m}
  x2: {initial: "normal(0, 1)", scale: 1, unit: m/s}
equations:
  x1: x2
  x2: -delta * x2 - alpha * x1 - rho * x1^3 + gamma * cos(omega * t)
observations:
  y: normal(x1, 0.075)

simulate:
  parameters: {delta: 0.3, alpha: -1, rho: 1}
  initial: {x1: 1, x2: 0}
  times: {step: 0.1}
  T: 50

meanfield: {basis: rbf, size: 100, width: 0.02, steps: 100000, start: paper}
