# Cosines and sines.
name: fourier
