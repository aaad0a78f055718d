"""Molecular dynamics: the driver, its checkpoint and outputs, and the water box."""
