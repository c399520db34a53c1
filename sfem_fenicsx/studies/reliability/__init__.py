"""Small probabilities of failure: FORM, importance sampling and subset simulation."""
