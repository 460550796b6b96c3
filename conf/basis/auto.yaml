# Splines with knots placed as needed; under guide=meanfield, the basis that the model suggests.
name: auto
