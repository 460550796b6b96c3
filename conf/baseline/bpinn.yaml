# A Bayesian physics-informed fit: the mean-field guide without the partition function.
name: bpinn
