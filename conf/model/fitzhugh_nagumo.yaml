# A spiking neuron: voltage V and recovery R. The true values are those of MAGI's benchmark.
parameters:
  a: lognormal(0, 2)
  b: lognormal(0, 2)
  c: lognormal(0, 2)
  sigma: half_normal(1)
states:
  V: {initial: "normal(0, 2)"}
  R: {initial: "normal(0, 2)"}
equations:
  V: c * (V - V^3 / 3 + R)
  R: -(V - a + b * R) / c
observations:
  V: normal(V, sigma)
  R: normal(R, sigma)

simulate:
  parameters: {a: 0.2, b: 0.2, c: 3, sigma: 0.2}
  initial: {V: -1, R: 1}
  times: {step: 0.5}
  T: 20
