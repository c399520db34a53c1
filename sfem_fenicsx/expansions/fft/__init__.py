"""Circulant embedding, on the mesh itself or on a background grid."""
