# An outbreak in a town of 50,000. Schools close on day 30. Four in ten cases are reported, week by week.
time: day
time_unit: day
start: 0
constants: {N: 5e4, incubation: 3, reported: 0.4}
parameters:
  R0: lognormal(log(2), 0.5)
  reduction: beta(2, 2)
  infectious: {prior: "lognormal(log(5), 0.15)", unit: day}
  inv_phi: exponential(10)
states:
  S: {initial: N - E - I, scale: 5000, unit: people}
  E: {initial: I, log: true, unit: people}
  I: {initial: "lognormal(log(10), 1)", log: true, unit: people}
definitions:
  R: R0 * where(t < 30, 1, 1 - reduction)
  infections: R / infectious * S * I / N
equations:
  S: -infections
  E: infections - E / incubation
  I: E / incubation - I / infectious
observations:
  cases: negative_binomial(reported * total(E / incubation, 7), 1 / inv_phi)

simulate:
  parameters: {R0: 2.5, reduction: 0.65, infectious: 5, inv_phi: 0.02}
  initial: {I: 8}
  times: {first: 7, step: 7}
  T: 98
