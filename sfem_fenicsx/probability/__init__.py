"""Correlation models, marginals, random streams and statistics, independent of any mesh."""
