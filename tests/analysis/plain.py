"""The localized analyses in plain NumPy, given every weight: `xy` and `yy` are the tapers."""

import numpy as np

from tests.reference import matrix_power


def letkf(X, Y, d, r, xy, yy):
    increment, new = np.zeros(X.shape[1]), X.copy()
    for i, weights in enumerate(xy):
        C = np.eye(len(X)) + (Y * weights / r) @ Y.T
        increment[i] = X[:, i] @ np.linalg.solve(C, Y @ (weights / r * d))
        new[:, i] = matrix_power(C, -0.5) @ X[:, i]
    return increment, new


def denkf(X, Y, d, r, xy, yy):
    K = xy * (X.T @ Y) @ np.linalg.inv(yy * (Y.T @ Y) + np.diag(r))
    return K @ d, X - Y @ K.T / 2


def eakf(X, Y, d, r, xy, yy):
    increment = np.zeros(X.shape[1])
    for j in range(len(d)):
        y, total = Y[:, j], Y[:, j] @ Y[:, j] + r[j]
        Kx, Ky = xy[:, j] * (y @ X) / total, yy[:, j] * (y @ Y) / total
        shrink = 1 / (1 + np.sqrt(r[j] / total))
        increment, d = increment + Kx * d[j], d - Ky * d[j]
        X, Y = X - shrink * np.outer(y, Kx), Y - shrink * np.outer(y, Ky)
    return increment, X


def square_root(X, Y, d, r, xy, yy):
    Y, d = Y / r**0.5, d / r**0.5
    Cxy, S = xy * (X.T @ Y), yy * (Y.T @ Y) + np.eye(len(d))
    return Cxy @ np.linalg.solve(S, d), X - np.linalg.solve(S + matrix_power(S, 0.5), Y.T).T @ Cxy.T
