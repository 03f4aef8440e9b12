"""Low-rank tensors, Kronecker operators and their solvers. Nothing here knows of neurons."""
