"""Several neurons together: their Kronecker operator, and their joint distribution."""
