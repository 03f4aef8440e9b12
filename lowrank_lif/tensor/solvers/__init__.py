"""Fixed points, resolvents and powers of Markov chains in Kronecker form."""
