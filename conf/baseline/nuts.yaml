# The No-U-Turn sampler on the solved ODE.
name: nuts
