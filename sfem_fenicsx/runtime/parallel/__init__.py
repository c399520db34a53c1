"""MPI: communicators, exchanges between ranks, and errors that reach every rank."""
