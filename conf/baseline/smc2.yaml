# Sequential Monte Carlo on the equations with white noise added.
name: smc2
# `make conf` writes the rest from ift/settings.
parameter_particles: 500  # each has a particle filter of its own
state_particles: 1000  # for each parameter particle
max_moves: 10  # Metropolis steps after a resampling; they end once most particles have moved
step: null  # the longest Euler-Maruyama step; by default set by the fastest rate
