"""Gridded members in datasets and files."""
