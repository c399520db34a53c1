"""Measurements from a site: reading them, and fitting a field to them."""
