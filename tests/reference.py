"""Textbook NumPy versions of the mathematics, to test against."""

from types import SimpleNamespace

import numpy as np


def kalman_update(x, P, H, R, y):
    """The analysis and the log-likelihood, with missing rows removed."""
    seen = ~np.isnan(y)
    H, R, y = H[seen], R[np.ix_(seen, seen)], y[seen]
    S, d = H @ P @ H.T + R, y - H @ x
    K = P @ H.T @ np.linalg.inv(S)
    density = -(np.linalg.slogdet(2 * np.pi * S)[1] + d @ np.linalg.solve(S, d)) / 2
    return x + K @ d, P - K @ H @ P, density


def kalman_filter(x, P, M, Q, H, R, values):
    """Forecast, then update, for each row of `values`."""
    rows = []
    for y in values:
        xf, Pf = M @ x, M @ P @ M.T + Q
        x, P, density = kalman_update(xf, Pf, H, R, y)
        expected = np.where(np.isnan(y), np.nan, np.sqrt(np.diag(H @ Pf @ H.T + R)))
        rows.append(
            (x, np.sqrt(np.diag(P)), P, xf, np.sqrt(np.diag(Pf)), y - H @ xf, expected, density)
        )
    names = "mean std cov forecast_mean forecast_std innovation innovation_std log_likelihood"
    return SimpleNamespace(
        **dict(zip(names.split(), map(np.array, zip(*rows, strict=True)), strict=True))
    )


def gaspari_cohn(distance, half_width):
    """Equation 4.10 of Gaspari and Cohn (1999), as printed."""
    s = np.maximum(np.asarray(distance, float) / half_width, 1e-300)
    near = 1 - 5 * s**2 / 3 + 5 * s**3 / 8 + s**4 / 2 - s**5 / 4
    far = 4 - 5 * s + 5 * s**2 / 3 + 5 * s**3 / 8 - s**4 / 2 + s**5 / 12 - 2 / (3 * s)
    return np.where(s <= 1, near, np.where(s < 2, far, 0))


def matrix_power(A, power):
    values, vectors = np.linalg.eigh(A)
    return (vectors * values**power) @ vectors.T


def rough_products(program):
    """The products in an exported program that a GPU or TPU would take with fewer digits."""
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
