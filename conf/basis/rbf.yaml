# Gaussian radial functions.
name: rbf
# `make conf` writes the rest from ift/settings.
size: null  # functions a state; by default set by the record
width: null  # length scale, in lengths of the record; 2 / size by default
