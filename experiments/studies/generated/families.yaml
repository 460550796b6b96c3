# Problem k is of family k modulo their number, so adding or moving one changes every problem.
#
# model     A model file. A prior given as a list is [ordinary, vague].
# span      The length of the record.
# step      The widest spacing that a user would choose. With few times, the record is shortened to keep it.
# design    More of the `simulate` block.
# missing   The terms that a wrong model lacks.
# relative  Positive states whose process noise is in proportion to them.
# additive  States whose process noise is in proportion to their range.

oral_pk:
  model:
    parameters:
      ka: ["lognormal(0, 0.5)", "lognormal(0, 1.5)"]
      cl: ["lognormal(log(4), 0.4)", "lognormal(log(4), 1.5)"]
      V: ["lognormal(log(30), 0.3)", "loguniform(3, 300)"]
      sigma: ["lognormal(log(0.15), 0.3)", "half_normal(0.5)"]
    states: {gut: 100, central: 0}
    equations: {gut: -ka * gut, central: ka * gut - cl / V * central}
    observations: {conc: "normal(central / V, sigma)"}
  span: 24
  missing: {central: -8 * central^2 / (400 + central^2) * logistic(t - 6)}
  additive: [central]

saturable_elimination:
  model:
    parameters:
      vmax: ["lognormal(log(2), 0.3)", "loguniform(0.1, 10)"]
      km: ["lognormal(log(5), 0.5)", "loguniform(1, 1000)"]
      sigma: ["lognormal(log(0.1), 0.3)", "half_normal(0.3)"]
    states:
      C: {initial: ["lognormal(log(20), 0.3)", "lognormal(log(20), 1)"]}
    equations: {C: -vmax * C / (km + C)}
    observations: {conc: "lognormal(log(C), sigma)"}
  span: 16
  missing: {C: 0.3 * C * exp(-(t - 6)^2 / 4)}
  relative: [C]

two_compartments:
  model:
    parameters:
      k10: ["lognormal(log(0.2), 0.4)", "lognormal(log(0.2), 1.5)"]
      k12: ["lognormal(log(0.4), 0.4)", "lognormal(log(0.4), 1.5)"]
      k21: ["lognormal(log(0.2), 0.4)", "lognormal(log(0.2), 1.5)"]
      V: ["lognormal(log(10), 0.3)", "uniform(1, 50)"]
    states: {central: 0, tissue: 0}
    doses: {central: amount}
    equations:
      central: k21 * tissue - (k10 + k12) * central
      tissue: k12 * central - k21 * tissue
    observations: {conc: "normal(central / V, 0.1 + 0.08 * abs(central) / V)"}
  span: 48
  design: {doses: {amount: {times: [0, 12, 24, 36], amount: 100}}}
  missing: {central: -0.008 * t * central}
  additive: [central]

turnover:
  model:
    parameters:
      ke: ["lognormal(log(0.15), 0.3)", "lognormal(log(0.15), 1)"]
      kout: ["lognormal(log(0.3), 0.4)", "loguniform(0.01, 10)"]
      base: ["lognormal(log(100), 0.2)", "lognormal(log(100), 1)"]
      imax: ["beta(6, 2)", "uniform(0, 1)"]
      ic50: ["lognormal(log(2), 0.5)", "loguniform(0.01, 100)"]
      sigma: ["lognormal(log(4), 0.3)", "half_normal(10)"]
    states: {C: 10, R: {initial: base}}
    equations:
      C: -ke * C
      R: kout * base * (1 - imax * C / (ic50 + C)) - kout * R
    observations: {conc: "normal(C, 0.3)", response: "normal(R, sigma)"}
  span: 48
  missing: {R: 0.08 * R * sin(2 * pi * t / 24)}
  relative: [R]

sir:
  model:
    constants: {N: 5000}
    parameters:
      beta: ["lognormal(log(0.5), 0.25)", "uniform(0, 2)"]
      gamma: ["lognormal(log(0.17), 0.25)", "uniform(0, 1)"]
    states:
      S: {initial: N - I}
      I: {initial: ["lognormal(log(5), 0.5)", "loguniform(1, 100)"]}
    equations: {S: -beta * S * I / N, I: beta * S * I / N - gamma * I}
    observations: {ill: poisson(I)}
  span: 60
  missing: {S: 0.03 * (N - S - I)}
  relative: [I]

seir:
  model:
    constants: {N: 1000000}
    parameters:
      R0: ["lognormal(log(2.5), 0.2)", "uniform(1, 8)"]
      latent: ["lognormal(log(4), 0.2)", "lognormal(log(4), 1)"]
      infectious: ["lognormal(log(5), 0.2)", "lognormal(log(5), 1)"]
      reported: ["beta(6, 14)", "uniform(0, 1)"]
      phi: ["lognormal(log(20), 0.5)", "exponential(0.05)"]
    states:
      S: {initial: N - E - I}
      E: {initial: ["lognormal(log(40), 0.5)", "loguniform(1, 1000)"], log: true}
      I: {initial: 20, log: true}
    definitions: {infections: R0 / infectious * S * I / N}
    equations: {S: -infections, E: infections - E / latent, I: E / latent - I / infectious}
    observations: {cases: "negative_binomial(reported * E / latent, phi)"}
  span: 140
  missing:
    S: 0.45 * infections * logistic((t - 45) / 4)
    E: -0.45 * infections * logistic((t - 45) / 4)
  relative: [E, I]

logistic_growth:
  model:
    parameters:
      r: ["lognormal(log(0.5), 0.3)", "half_normal(2)"]
      K: ["lognormal(log(1e9), 0.4)", "loguniform(1e8, 1e11)"]
      sigma: ["lognormal(log(0.12), 0.3)", "exponential(4)"]
    states:
      cells: {initial: ["lognormal(log(1e7), 0.5)", "loguniform(1e4, 1e8)"]}
    equations: {cells: r * cells * (1 - cells / K)}
    observations: {density: "lognormal(log(cells), sigma)"}
  span: 24
  missing: {cells: -0.3 * cells * logistic((t - 16) / 2)}
  relative: [cells]

predator_prey:
  model:
    parameters:
      a: ["lognormal(log(0.6), 0.25)", "lognormal(log(0.6), 0.8)"]
      b: ["lognormal(log(0.02), 0.25)", "lognormal(log(0.02), 1)"]
      c: ["lognormal(log(0.7), 0.25)", "lognormal(log(0.7), 0.8)"]
      d: ["lognormal(log(0.01), 0.25)", "lognormal(log(0.01), 1)"]
    states:
      prey: {initial: ["lognormal(log(100), 0.4)", "lognormal(log(100), 1)"]}
      predator: {initial: ["lognormal(log(15), 0.4)", "lognormal(log(15), 1)"]}
    equations: {prey: a * prey - b * prey * predator, predator: d * prey * predator - c * predator}
    observations: {prey_count: poisson(prey), predator_count: poisson(predator)}
  span: 35
  step: 1.5
  missing: {prey: -0.0015 * prey^2}
  relative: [prey, predator]

forced_spring:
  model:
    parameters:
      k: ["lognormal(log(4), 0.3)", "uniform(0, 25)"]
      c: ["lognormal(log(0.3), 0.4)", "loguniform(0.01, 10)"]
      force: ["normal(2, 0.5)", "normal(0, 10)"]
      sigma: ["lognormal(log(0.1), 0.3)", "half_normal(1)"]
    states:
      x: {initial: ["normal(1, 0.5)", "normal(0, 5)"]}
      v: {initial: ["normal(0, 1)", "normal(0, 5)"]}
    equations: {x: v, v: force * cos(1.3 * t) - k * x - c * v}
    observations: {position: "normal(x, sigma)"}
  span: 25
  step: 0.5
  missing: {v: -0.8 * x^3}
  additive: [v]

pendulum:
  model:
    constants: {g: 9.81}
    parameters:
      length: ["lognormal(0, 0.2)", "loguniform(0.2, 5)"]
      friction: ["lognormal(log(0.15), 0.4)", "exponential(2)"]
      sigma: ["lognormal(log(0.04), 0.3)", "half_normal(0.2)"]
    states:
      angle: {initial: ["normal(1.2, 0.3)", "uniform(-3, 3)"]}
      speed: {initial: ["normal(0, 0.3)", "normal(0, 2)"]}
    equations: {angle: speed, speed: -g / length * sin(angle) - friction * speed}
    observations: {seen: "student_t(4, angle, sigma)"}
  span: 12
  step: 0.3
  missing: {speed: -0.15 * speed * sqrt(speed^2 + 0.01)}
  additive: [speed]

gene_expression:
  model:
    parameters:
      transcription: ["lognormal(log(2), 0.4)", "lognormal(0, 2)"]
      translation: ["lognormal(log(5), 0.4)", "lognormal(log(5), 2)"]
      K: ["lognormal(log(200), 0.4)", "lognormal(log(200), 2)"]
      mrna_decay: ["lognormal(log(0.15), 0.3)", "loguniform(0.01, 1)"]
      protein_decay: ["lognormal(log(0.04), 0.3)", "loguniform(0.003, 0.3)"]
      sigma: ["lognormal(log(12), 0.3)", "loguniform(1, 100)"]
    states: {mrna: 0, protein: 0}
    equations:
      mrna: transcription / (1 + (protein / K)^2) - mrna_decay * mrna
      protein: translation * mrna - protein_decay * protein
    observations: {fluorescence: "normal(protein, sigma)"}
  span: 120
  missing: {protein: 0.015 * protein * sin(t / 8)}
  additive: [mrna, protein]

enzyme_kinetics:
  model:
    constants: {enzyme: 1}
    parameters:
      kon: ["lognormal(log(2), 0.5)", "loguniform(0.01, 100)"]
      koff: ["lognormal(0, 0.5)", "loguniform(0.01, 100)"]
      kcat: ["lognormal(log(0.8), 0.3)", "loguniform(0.05, 20)"]
      sigma: ["lognormal(log(0.15), 0.3)", "half_normal(0.5)"]
    states:
      S: {initial: ["lognormal(log(10), 0.1)", "uniform(2, 30)"]}
      ES: 0
      P: 0
    definitions: {binding: kon * (enzyme - ES) * S - koff * ES}
    equations: {S: -binding, ES: binding - kcat * ES, P: kcat * ES}
    observations: {product: "normal(P, sigma)"}
  span: 25
  missing: {P: -0.03 * P}
  additive: [P]

chemostat:
  model:
    constants: {dilution: 0.15, feed: 10}
    parameters:
      mu: ["lognormal(log(0.5), 0.25)", "uniform(0.05, 2)"]
      Ks: ["lognormal(0, 0.5)", "loguniform(0.03, 30)"]
      Y: ["beta(10, 10)", "uniform(0.05, 1)"]
      sigma: ["lognormal(log(0.08), 0.3)", "half_normal(0.3)"]
    states:
      X: {initial: ["lognormal(log(0.1), 0.4)", "lognormal(log(0.1), 1.5)"], log: true}
      S: {initial: feed}
    definitions: {growth: mu * S / (Ks + S)}
    equations: {X: (growth - dilution) * X, S: dilution * (feed - S) - growth * X / Y}
    observations: {biomass: "lognormal(log(X), sigma)", sugar: "normal(S, 0.3)"}
  span: 40
  missing: {X: -0.004 * t * X}
  relative: [X]

heat_exchange:
  model:
    constants: {room: 293}
    parameters:
      gain: ["lognormal(log(0.002), 0.4)", "loguniform(1e-4, 0.1)"]
      transfer: ["lognormal(log(0.01), 0.4)", "loguniform(1e-3, 1)"]
      loss: ["lognormal(log(0.003), 0.4)", "loguniform(1e-4, 0.1)"]
      sigma: ["lognormal(log(0.3), 0.3)", "half_normal(1)"]
    inputs: {power: {interpolation: linear}}
    states:
      heater: {initial: ["normal(293, 2)", "normal(300, 20)"]}
      block: {initial: ["normal(293, 2)", "normal(300, 20)"]}
    equations:
      heater: gain * power - transfer * (heater - block)
      block: transfer * (heater - block) - loss * (block - room)
    observations: {kelvin: "normal(block, sigma)"}
  span: 1800
  design: {inputs: {power: {times: {step: 60}, value: 50 + 50 * sin(t / 150)}}}
  missing: {block: -0.02 * logistic((t - 1000) / 60)}
  additive: [heater, block]

tanks:
  model:
    parameters:
      pump: ["lognormal(0, 0.2)", "uniform(0.1, 5)"]
      a: ["lognormal(log(0.5), 0.25)", "uniform(0.05, 2)"]
      b: ["lognormal(log(0.4), 0.25)", "uniform(0.05, 2)"]
      sigma: ["lognormal(log(0.1), 0.3)", "exponential(3)"]
    states:
      top: {initial: ["lognormal(0, 0.4)", "uniform(0, 10)"]}
      bottom: {initial: ["lognormal(log(2), 0.4)", "uniform(0, 10)"]}
    equations:
      top: pump * where(t < 30, 1, 0.4) - a * sqrt(top)
      bottom: a * sqrt(top) - b * sqrt(bottom)
    observations: {level: "normal(bottom, sigma)"}
  span: 70
  missing: {bottom: -0.25 * sqrt(bottom) * exp(-(t - 18)^2 / 40)}
  relative: [top, bottom]

# The flow is continuous where the level meets the spillway, but its slope jumps.
spillway:
  model:
    parameters:
      inflow: ["lognormal(0, 0.2)", "lognormal(0, 1)"]
      seepage: ["lognormal(log(0.1), 0.3)", "lognormal(log(0.1), 1)"]
      spill: ["lognormal(0, 0.4)", "loguniform(0.05, 20)"]
      crest: ["normal(6, 0.7)", "uniform(1, 12)"]
      sigma: ["lognormal(log(0.12), 0.3)", "half_normal(0.5)"]
    states:
      h: {initial: ["lognormal(log(2), 0.3)", "uniform(0, 10)"]}
    equations:
      h: inflow * (1 + sin(t / 3)) - seepage * h - where(h > crest, spill * (h - crest), 0)
    observations: {level: "normal(h, sigma)"}
  span: 50
  step: 3
  missing: {h: -0.003 * t * h}
  additive: [h]

tumour_hierarchy:
  model:
    experiment: animal
    parameters:
      log_rate: ["normal(log(0.1), 0.3)", "normal(-2, 1)"]
      tau: ["half_normal(0.3)", "half_normal(1)"]
      K: ["lognormal(log(2000), 0.3)", "loguniform(500, 50000)"]
      sigma: ["lognormal(log(0.12), 0.3)", "half_normal(0.4)"]
      rate: {prior: "lognormal(log_rate, tau)", per_experiment: true}
    states:
      V: {initial: ["lognormal(log(50), 0.3)", "lognormal(log(50), 1)"], log: true}
    equations: {V: rate * V * log(K / V)}
    observations: {volume: "lognormal(log(V), sigma)"}
  span: 40
  most_times: 30  # for each animal
  design: {experiments: 6}
  missing: {V: -0.12 * V * exp(-(t - 20)^2 / 30)}
  relative: [V]
