"""Methods that turn a Kronecker system into low-rank factors."""
