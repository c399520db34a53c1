"""Meshes of the ground, with their layers, boundaries and supports."""
