# Integrates the path out, then samples the parameters.
name: structured
