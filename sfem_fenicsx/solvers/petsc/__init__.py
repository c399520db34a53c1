"""The general path: DOLFINx assembles and PETSc solves, one sample at a time."""
