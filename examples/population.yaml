# Eight people take 200 mg every 12 hours for two days. The data are NONMEM's event records.
name: population
time_unit: h
data_format: {layout: nonmem, limits: {conc: 0.3}}
covariates: [WT]
parameters:
  ka: {prior: "lognormal(0, 0.5)", unit: 1/h}
  typical_CL: {prior: "lognormal(log(5), 1)", unit: L/h}
  V: {prior: "lognormal(log(30), 1)", unit: L}
  spread: half_normal(0.5)
  CL: {prior: "lognormal(log(typical_CL * (WT / 70)^0.75), spread)", per_experiment: true, unit: L/h}
  sigma: half_normal(0.5)
states:
  gut: {initial: 0, unit: mg}
  blood: {initial: 0, unit: mg}
equations:
  gut: -ka * gut
  blood: ka * gut - CL / V * blood
observations:
  conc: lognormal(log(blood / V), sigma)

simulate:
  parameters: {ka: 1.2, typical_CL: 4, V: 35, spread: 0.25, sigma: 0.15}
  experiments: 8
  covariates: {WT: [52, 58, 64, 68, 73, 80, 88, 99]}
  doses: {AMT: {times: [0], amount: 200, ADDL: 3, II: 12}}
  times: [0.5, 2, 6, 11.5, 38, 48, 60]
