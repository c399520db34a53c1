"""Sparse solvers with one sample in each SIMD lane, and the SLEPc eigensolver."""
