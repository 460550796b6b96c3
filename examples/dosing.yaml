# A tablet every 12 hours for two days. Some blood samples are drawn just before a dose.
time: hour
time_unit: h
parameters:
  ka: {prior: "lognormal(0, 0.5)", unit: 1/h}
  clearance: {prior: "lognormal(log(5), 1)", unit: L/h}
  volume: {prior: "lognormal(log(30), 1)", unit: L}
  sigma: half_normal(0.5)
states:
  gut: {initial: 0, unit: mg}
  blood: {initial: 0, unit: mg}
doses: {gut: tablet}
equations:
  gut: -ka * gut
  blood: ka * gut - clearance / volume * blood
observations:
  concentration: lognormal(log(blood / volume), sigma)

simulate:
  parameters: {ka: 1.2, clearance: 4, volume: 35, sigma: 0.1}
  doses:
    tablet: {times: {step: 12, last: 36}, amount: 200}
  times: [0.25, 0.5, 1, 2, 4, 8, 12, 14, 18, 24, 26, 36, 37, 38, 42, 48, 54, 60]
