"""Polynomial chaos: orthonormal polynomials, sparse regression and cross-validation."""
