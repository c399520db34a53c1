"""Sparse linear algebra on several samples at once, one in each SIMD lane.

Every sample of a study has the same sparsity pattern, so the same instructions serve them all.
This package knows nothing of meshes or forms.
"""
