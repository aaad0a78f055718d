"""London dispersion: D3(BJ), and the self-consistent D4 of GFN2."""
