"""Long-range electrostatics of point charges: PME for cells, a direct sum for molecules."""
