"""The tuned path: tabulated assembly and the ensemble solvers, for batches of samples."""
