"""Slater-Koster files, named sets and the data of the built-in set."""
