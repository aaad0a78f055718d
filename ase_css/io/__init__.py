"""Structures, trajectories and tables as people bring them. Å, fs and e."""
