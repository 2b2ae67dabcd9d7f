"""Geometries, and where a state and its sensors lie in them."""
