"""Estimates of moments, quantiles and sensitivity indices, with confidence intervals."""
