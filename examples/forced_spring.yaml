# A mass on a stiffening spring. The force on it is logged on a clock of its own,
# and the position sensor gives an outlier now and then.
time_unit: s
constants: {mass: 2}
parameters:
  stiffness: {prior: "lognormal(log(5), 1)", unit: N/m}
  hardening: {prior: "normal(0, 5)", unit: N/m^3}
  damping: {prior: "lognormal(0, 1)", unit: N s/m}
  sigma: {prior: "half_normal(0.1)", unit: m}
inputs:
  force: {interpolation: linear}
states:
  x: {initial: "normal(0, 1)", unit: m}
  v: {initial: "normal(0, 1)", unit: m/s}
equations:
  x: v
  v: (force - stiffness * x - hardening * x^3 - damping * v) / mass
observations:
  position: student_t(4, x, sigma)

simulate:
  parameters: {stiffness: 8, hardening: 3, damping: 0.8, sigma: 0.03}
  initial: {x: 0.5, v: 0}
  inputs:
    force: {times: {step: 0.4}, value: 3 * sin(0.5 * t + 0.05 * t^2)}
  times: {step: 0.25}
  T: 25
