"""The DFTB model: one file per energy term, the SCC loop and the engine that joins them."""
