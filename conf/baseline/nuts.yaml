# The No-U-Turn sampler on the solved ODE.
name: nuts
# `make conf` writes the rest from ift/settings.
warmup: 1000  # steps of adaptation in a chain
draws: 5000  # kept from a chain
chains: 1  # run one after another
start: fit  # "fit": where a first fit ends; "truth": the true values of simulated data
adapt_mass: true  # False keeps the curvature at the start, which suits a short warm-up
target_accept: 0.8  # the share of proposals to accept; higher takes smaller steps
max_tree_depth: 10  # a trajectory has at most 2 to this power steps
solver_tolerance: 0.05  # how far the solver's error may move a mean, in posterior sd
