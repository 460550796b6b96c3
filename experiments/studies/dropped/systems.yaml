# Each system without one term, which is under `simulate.extra_terms`. A parameter is given by its true value; its
# prior is log-normal, centred half as high again. `noise` is each measured state's sd, 2 to 5% of its range.
logistic:
  parameters: {r: 0.6, harvest: 0.2}
  initial: {x: 1}
  equations: {x: r * x - harvest}
  missing: {x: -0.03 * x^2}
  noise: {x: 0.4}
  clock: [0.25, 15]
waning_immunity:
  parameters: {contact: 0.9, recovery: 0.25}
  initial: {S: 0.97, I: 0.03, R: 0.05}
  equations: {S: -contact * S * I, I: contact * S * I - recovery * I, R: recovery * I}
  missing: {S: 0.04 * R, R: -0.04 * R}
  noise: {S: 0.02, I: 0.01, R: 0.02}
  clock: [1, 80]
van_der_pol:
  parameters: {k: 1, gain: 0.6}
  initial: {x: 0.3, v: 0.2}
  equations: {x: v, v: -k * x + gain * v}
  missing: {v: -0.6 * x^2 * v}
  noise: {x: 0.08}
  clock: [0.25, 25]
pendulum_in_air:
  parameters: {g: 4, friction: 0.05}
  initial: {x: 2.4, v: 0.2}
  equations: {x: v, v: -g * sin(x) - friction * v}
  missing: {v: -0.12 * v * abs(v)}
  noise: {x: 0.06}
  clock: [0.2, 25]
saturable_elimination:
  parameters: {ka: 1.2, k: 0.08}
  initial: {gut: 20, x: 0.5}
  equations: {gut: -ka * gut, x: ka * gut - k * x}
  missing: {x: -1.2 * x / (1.5 + x)}
  noise: {gut: 0.4, x: 0.25}
  clock: [0.25, 20]
daily_heating:
  parameters: {k: 0.3, room: 18}
  initial: {x: 30}
  equations: {x: k * room - k * x}
  missing: {x: 0.7 * sin(0.2618 * t + 1)}
  noise: {x: 0.4}
  clock: [1, 96]
lorenz:
  parameters: {s: 10, r: 28, b: 2.7}
  initial: {x: 5, y: 7, z: 20}
  equations: {x: s * y - s * x, y: r * x - x * z, z: x * y - b * z}
  missing: {y: -y}
  noise: {x: 0.6, y: 0.8, z: 0.8}
  clock: [0.04, 4]
fitzhugh_nagumo:
  parameters: {c: 3, a: 0.2}
  initial: {V: 1, R: 0.5}
  equations: {V: c * V - c * V^3 / 3 + c * R, R: a / c - V / c}
  missing: {R: -0.15 * R}
  noise: {V: 0.08, R: 0.05}
  clock: [0.2, 20]
brusselator:
  parameters: {b: 2.5, loss: 1}
  initial: {x: 1.5, y: 1}
  equations: {x: x^2 * y - b * x - loss * x, y: b * x - x^2 * y}
  missing: {x: 1}
  noise: {x: 0.05, y: 0.06}
  clock: [0.2, 20]
self_repression:
  parameters: {basal: 0.1, decay: 0.4, made: 1, lost: 0.2}
  initial: {m: 0.2, p: 0.2}
  equations: {m: basal - decay * m, p: made * m - lost * p}
  missing: {m: 2 * 4^4 / (4^4 + p^4)}
  noise: {m: 0.06, p: 0.15}
  clock: [0.4, 30]
