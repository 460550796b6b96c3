# A Bayesian physics-informed fit: the mean-field guide without the partition function.
name: bpinn
# `make conf` writes the rest from ift/settings.
coefficient_sd: 1.0  # of the normal prior on each path coefficient
