"""Molecular dynamics: the driver, its integrators, checkpoint and outputs."""
