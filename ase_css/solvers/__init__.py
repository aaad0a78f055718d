"""Density-matrix solvers behind one protocol."""
