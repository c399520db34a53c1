"""The equations of the two bounds, and the cone program of a load case."""
