"""A soil model as plain data, from which reports and notebooks describe and draw it."""
