# One unknown β for each equation.
name: learned_per_state
