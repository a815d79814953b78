"""What every Numba kernel builds on: the decorator, structs, vectors and random numbers."""
