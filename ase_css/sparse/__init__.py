"""Tiled sparse matrices, SpMM, colouring, probing and Lanczos. Knows nothing of chemistry."""
