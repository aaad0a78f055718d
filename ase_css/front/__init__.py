"""The ASE front: the calculator, its keywords, and the way from those to an engine and back."""
