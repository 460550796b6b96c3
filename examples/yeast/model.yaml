parameters:
  rate: lognormal(-1, 1)
  noise: half_normal(1)
states:
  yeast: {initial: "lognormal(0, 1)"}
equations:
  yeast: rate * yeast            # d(yeast)/dt: growth without limit
observations:
  density: normal(yeast, noise)  # a column of the data
