"""SMC² on the stochastic equation that β stands for."""
