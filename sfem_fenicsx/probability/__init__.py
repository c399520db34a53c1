"""Correlation models, marginals, random streams and statistics. Nothing here knows of meshes."""
