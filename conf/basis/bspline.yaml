# B-splines.
name: bspline
# `make conf` writes the rest from ift/settings.
size: null  # functions a state; by default set by the record
degree: null  # of the polynomial pieces; by default set by the engine
