"""Chromatic superposition states (Jiang et al., arXiv:2605.20918). Start reading at `algorithm.py`."""
