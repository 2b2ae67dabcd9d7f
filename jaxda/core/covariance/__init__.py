"""Covariances: one interface, the kinds behind it, and the shorthands that users write."""
