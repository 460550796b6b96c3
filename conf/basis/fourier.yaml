# Cosines and sines.
name: fourier
# `make conf` writes the rest from ift/settings.
size: null  # functions a state; by default set by the record
period: null  # the longest period, in lengths of the record; 2 by default
