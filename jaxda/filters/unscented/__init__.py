"""The unscented Kalman filters."""
