"""Hamiltonians. Each folder builds a `protocol.Model`; the files here hold what several of them share."""
