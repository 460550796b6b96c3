# A pendulum ten times as fast as its prior expects.
parameters:
  omega: lognormal(0, 1.5)
  damping: lognormal(-2, 1)
  sigma: half_normal(0.5)
states:
  angle: {initial: "normal(0, 1)"}
  speed: {initial: "normal(0, 5)"}
equations:
  angle: speed
  speed: -omega^2 * sin(angle) - damping * speed
observations:
  angle: normal(angle, sigma)
simulate:
  parameters: {omega: 10, damping: 0.1, sigma: 0.15}
  initial: {angle: 1, speed: 0}
  times: {step: 0.1}
  T: 15
