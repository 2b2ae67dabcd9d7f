"""Checks, errors and layouts, on which the rest of the core rests."""
