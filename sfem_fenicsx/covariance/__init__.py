"""The covariance between a space's dofs: local averages, point values and the mesh check."""
