"""What is read from a calculation: its report, bond orders, projections, orbitals and the edges of the gap."""
