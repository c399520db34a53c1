"""Small probabilities: FORM, importance sampling, subset simulation, and their checks."""
