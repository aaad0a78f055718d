"""One file for each format of structures and trajectories."""
