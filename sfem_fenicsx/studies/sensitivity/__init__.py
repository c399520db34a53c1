"""Gradients, the perturbation method, Sobol indices and polynomial chaos."""
