"""Marginal distributions, correlation models, and the Nataf transformation."""
