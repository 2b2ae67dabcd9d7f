"""Analyses of a covariance factor: arrays in, arrays out."""
