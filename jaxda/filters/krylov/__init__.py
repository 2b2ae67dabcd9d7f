"""Kalman filters that take their covariance from the iterations that solve for the analysis."""
