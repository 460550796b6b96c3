# Stiff kinetics, with rates nine decades apart and a state near 1e-5 that is never measured.
start: 0
parameters:
  k1: lognormal(log(0.1), 2)
  k2: lognormal(log(1e7), 1)
  k3: lognormal(log(3e3), 2)
states:
  A: {initial: 1}
  B: {initial: 0}
  C: {initial: 0}
equations:
  A: -k1 * A + k3 * B * C
  B: k1 * A - k3 * B * C - k2 * B^2
  C: k2 * B^2
observations:
  A: normal(A, 0.01)
  C: normal(C, 0.01)
simulate:
  parameters: {k1: 0.04, k2: 3e7, k3: 1e4}
  times: [0.1, 0.3, 1, 2, 4, 8, 15, 30, 60, 120, 250, 500, 1000, 2000]
