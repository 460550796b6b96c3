# Chaos seen through one of its three states.
parameters:
  s: lognormal(log(5), 1)
  r: lognormal(log(15), 1)
  b: lognormal(0, 1)
states:
  x: {initial: "normal(0, 15)"}
  y: {initial: "normal(0, 15)"}
  z: {initial: "normal(20, 15)"}
equations:
  x: s * (y - x)
  y: x * (r - z) - y
  z: x * y - b * z
observations:
  x: normal(x, 0.5)
simulate:
  parameters: {s: 10, r: 28, b: 2.667}
  initial: {x: -6, y: -8, z: 21}
  times: {step: 0.05}
  T: 10
