"""The problems that a study can solve, behind one interface."""
