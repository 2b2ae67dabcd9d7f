"""Tapers, and the search for which observations reach which places."""
