"""The parts of a groundwater model: its boundaries, its equations and its outputs."""
