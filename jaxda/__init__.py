"""Differentiable data assimilation on JAX."""
