"""Restart files."""
