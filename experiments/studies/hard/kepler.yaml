# An eccentric orbit: a singular field, with both velocities hidden.
parameters:
  mass: lognormal(log(3), 1.5)
states:
  x: {initial: "normal(0, 2)"}
  y: {initial: "normal(0, 2)"}
  vx: {initial: "normal(0, 2)"}
  vy: {initial: "normal(0, 2)"}
definitions:
  pull: mass / (x^2 + y^2)^1.5
equations: {x: vx, y: vy, vx: -pull * x, vy: -pull * y}
observations:
  x: normal(x, 0.03)
  y: normal(y, 0.03)
simulate:
  parameters: {mass: 1}
  initial: {x: 1.6, y: 0, vx: 0, vy: 0.5}
  times: {step: 0.3}
  T: 18
