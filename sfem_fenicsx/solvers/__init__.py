"""K V = F, many times: tabulated assembly, the ensemble Cholesky solver, and PETSc."""
