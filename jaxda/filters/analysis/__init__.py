"""Analyses of a covariance held as a factor, shared by ensemble and reduced-rank filters."""
