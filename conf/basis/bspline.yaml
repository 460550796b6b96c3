# B-splines.
name: bspline
