"""Monte Carlo simulation on one mesh."""
