"""Solvers for K u = f over many samples: tabulated assembly with ensemble solvers, and PETSc."""
