"""Design without Monte Carlo: the bound for a planned schedule, over the floor, and a better schedule."""
