"""The reduced-rank square-root filter and its truncations."""
