"""Kalman filters whose increments lie in a fixed basis, after Solonen et al. (2016)."""
