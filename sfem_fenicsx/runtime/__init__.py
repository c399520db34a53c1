"""What the other packages need from the machine: MPI, compilers, caches and memory."""
