# Stochastic variational inference: Algorithm 2 of the paper.
name: meanfield
