"""Studies that have not been made yet: Monte Carlo replications, and predicted efficiencies."""
