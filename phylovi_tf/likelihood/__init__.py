"""Felsenstein pruning, in Numba and in XLA."""
