# Gaussian radial functions.
name: rbf
