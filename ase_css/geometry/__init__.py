"""Cell lists and spatial ordering."""
