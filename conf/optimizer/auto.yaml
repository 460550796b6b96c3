# Whatever suits the guide: Levenberg-Marquardt for structured, Adam for meanfield.
name: auto
# `make conf` writes the rest from ift/settings.
learning_rate: 0.001  # Adam's, at the first step
final_learning_rate: 0.0001  # reached at the last step by exponential decay
