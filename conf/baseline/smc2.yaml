# Sequential Monte Carlo on the equations with white noise added.
name: smc2
