"""Fit a random field to measurements, and predict with the uncertainty of the fit."""
