# Snowshoe hares and Canada lynx, 1900 to 1920, with the priors of posteriordb's lotka_volterra model.
# The pelt counts in lynx_hare.csv are the Hudson's Bay Company's, as given in P. Howard's lecture notes
# "Modeling basics" (2009) and shipped in the PINTS package. See lynx_hare.LICENSE.
time: year
time_unit: year
parameters:
  alpha: {prior: "normal(1, 0.5)", lower: 0}
  beta: {prior: "normal(0.05, 0.05)", lower: 0}
  gamma: {prior: "normal(1, 0.5)", lower: 0}
  delta: {prior: "normal(0.05, 0.05)", lower: 0}
  sigma_hare: lognormal(-1, 1)
  sigma_lynx: lognormal(-1, 1)
states:
  hare: {initial: "lognormal(log(10), 1)", log: true, unit: thousand pelts}
  lynx: {initial: "lognormal(log(10), 1)", log: true, unit: thousand pelts}
equations:
  hare: (alpha - beta * lynx) * hare
  lynx: (delta * hare - gamma) * lynx
observations:
  hare: lognormal(log(hare), sigma_hare)
  lynx: lognormal(log(lynx), sigma_lynx)
