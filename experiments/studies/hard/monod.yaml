# Growth that saturates, and stops abruptly when the substrate runs out.
parameters:
  rate: lognormal(0, 2)
  half: lognormal(0, 2)
  efficiency: uniform(0, 1)
states:
  cells: {initial: "lognormal(-2, 2)"}
  sugar: {initial: "lognormal(2, 2)"}
definitions:
  growth: rate * sugar / (half + sugar) * cells
equations:
  cells: growth
  sugar: -growth / efficiency
observations:
  cells: lognormal(log(cells), 0.05)
  sugar: normal(sugar, 0.2)
simulate:
  parameters: {rate: 0.5, half: 0.3, efficiency: 0.45}
  initial: {cells: 0.05, sugar: 10}
  times: {step: 0.5}
  T: 14
