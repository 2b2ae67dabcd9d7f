"""Fitting settings and parameters to observations, by gradient."""
