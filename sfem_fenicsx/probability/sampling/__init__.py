"""Seeded streams of standard normals, and mixture densities for importance sampling."""
