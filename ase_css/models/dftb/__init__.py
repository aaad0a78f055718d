"""Self-consistent-charge DFTB: one file per energy term. `model.py` joins them."""
