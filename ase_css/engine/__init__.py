"""From positions to energy and forces for any model: the SCC loop, its history, the choice of solver."""
