"""Bayesian updating of the random inputs on observations."""
