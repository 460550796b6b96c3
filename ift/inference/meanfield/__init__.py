"""The paper's own method: stochastic variational inference with factorised Gaussian guides."""
