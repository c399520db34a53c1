"""Multilevel Monte Carlo, which measures and removes the discretisation error."""
