"""Makes parameter sets: confined atoms, two-centre tables, repulsive fits and Boltzmann inversion."""
