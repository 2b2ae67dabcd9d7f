"""Orthonormal modes of a ring and of an interval, on the host."""

import numpy as np
from jaxtyping import Float, Int


def hartley_modes(n: int, wavenumbers: Int[np.ndarray, " r"]) -> Float[np.ndarray, "n r"]:
    """Cosine plus sine on a ring of n points: real eigenvectors of every symmetric circulant."""
    angles = 2 * np.pi / n * (np.outer(np.arange(n), wavenumbers) % n)
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(n)


def sine_modes(n: int) -> Float[np.ndarray, "n n"]:
    """The sines on n points between two walls. The matrix is symmetric, and its own inverse."""
    k = np.arange(1, n + 1)
    return np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(k, k) / (n + 1))
