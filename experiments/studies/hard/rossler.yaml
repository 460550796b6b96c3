# Chaos with spikes, seen through two of its three states.
parameters:
  a: lognormal(log(0.5), 1)
  b: lognormal(log(0.5), 1)
  c: lognormal(log(3), 1)
states:
  x: {initial: "normal(0, 10)"}
  y: {initial: "normal(0, 10)"}
  z: {initial: "lognormal(-2, 2)", log: true}
equations:
  x: -y - z
  y: x + a * y
  z: b + z * (x - c)
observations:
  x: normal(x, 0.3)
  y: normal(y, 0.3)
simulate:
  parameters: {a: 0.2, b: 0.2, c: 5.7}
  initial: {x: 1, y: -7, z: 0.03}
  times: {step: 0.4}
  T: 80
