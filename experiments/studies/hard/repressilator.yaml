# Three genes that repress each other in a ring, one of them measured. The Hill exponent is unknown.
parameters:
  strength: lognormal(log(5), 1.5)
  hill: uniform(1, 8)
  decay: lognormal(log(0.3), 1)
states:
  p: {initial: "lognormal(0, 1)", log: true}
  q: {initial: "lognormal(0, 1)", log: true}
  r: {initial: "lognormal(0, 1)", log: true}
equations:
  p: strength / (1 + r^hill) - decay * p
  q: strength / (1 + p^hill) - decay * q
  r: strength / (1 + q^hill) - decay * r
observations:
  p: lognormal(log(p), 0.1)
simulate:
  parameters: {strength: 10, hill: 3, decay: 1}
  initial: {p: 1, q: 0.5, r: 3}
  times: {step: 0.4}
  T: 24
