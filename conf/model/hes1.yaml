# The Hes1 oscillator: protein P, its mRNA M, and an interacting factor H that is never measured.
# The true values are those of MAGI's benchmark.
time_unit: min
parameters:
  a: lognormal(log(0.05), 1)
  b: lognormal(log(0.3), 1)
  c: lognormal(log(0.05), 1)
  d: lognormal(log(0.05), 1)
  e: lognormal(log(0.3), 1)
  f: lognormal(log(10), 1)
  g: lognormal(log(0.3), 1)
states:
  P: {initial: "lognormal(1, 1)", log: true}
  M: {initial: "lognormal(1, 1)", log: true}
  H: {initial: "lognormal(2, 1)", log: true}
equations:
  P: -a * P * H + b * M - c * P
  M: -d * M + e / (1 + P^2)
  H: -a * P * H + f / (1 + P^2) - g * H
observations:
  P: lognormal(log(P), 0.15)
  M: lognormal(log(M), 0.15)

simulate:
  parameters: {a: 0.022, b: 0.3, c: 0.031, d: 0.028, e: 0.5, f: 20, g: 0.3}
  initial: {P: 1.439, M: 2.037, H: 17.904}
  times:
    P: {step: 15}
    M: {first: 7.5, step: 15}
  T: 240
