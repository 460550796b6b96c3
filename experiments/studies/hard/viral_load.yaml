# States from 1 to 1e9 with no scale given, and only one of three measured.
start: 0
parameters:
  infection: lognormal(log(1e-9), 2)
  death: lognormal(0, 1)
  production: lognormal(log(30), 2)
  sigma: half_normal(1)
states:
  target: {initial: 4e8}
  infected: {initial: 0}
  virus: {initial: "lognormal(log(100), 2)"}
equations:
  target: -infection * target * virus
  infected: infection * target * virus - death * infected
  virus: production * infected - 10 * virus
observations:
  load: lognormal(log(virus), sigma)
simulate:
  parameters: {infection: 3e-9, death: 1.5, production: 80, sigma: 0.3}
  initial: {virus: 300}
  times: {first: 0.5, step: 0.5}
  T: 10
