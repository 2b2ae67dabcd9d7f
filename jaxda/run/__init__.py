"""Whole runs: simulating, assimilating, smoothing and tuning."""
