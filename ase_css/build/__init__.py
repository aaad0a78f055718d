"""Structures made from nothing: boxes of water."""
