"""Low-rank factors, the Kronecker operator and the block V-cycle."""
