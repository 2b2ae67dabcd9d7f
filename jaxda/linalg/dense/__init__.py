"""Kernels on matrices that are written out."""
