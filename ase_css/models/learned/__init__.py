"""A short-ranged correction that is fitted to what a model misses."""
