"""Kernels on matrices that are known by their products."""
