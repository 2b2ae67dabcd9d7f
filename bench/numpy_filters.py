"""The ETKF and LETKF on Lorenz-96 as a careful NumPy user would write them.

Every variable is observed, each cycle is one RK4 step and then an analysis, and inflation
multiplies the analysis anomalies. Ensembles are `(members, n)` and observations `(cycles, n)`.
"""

import numpy as np


def lorenz96_step(x, dt=0.05, forcing=8.0):
    """One RK4 step along the last axis."""

    def slope(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    k1 = slope(x)
    k2 = slope(x + dt / 2 * k1)
    k3 = slope(x + dt / 2 * k2)
    k4 = slope(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def gaspari_cohn(z):
    """The taper of Gaspari and Cohn (1999), at `z` half-widths."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def etkf(ensemble, observations, *, inflation=1.0, obs_variance=1.0, step=lorenz96_step):
    """The analysis means, `(cycles, n)`, with one `eigh` a cycle."""
    scale = np.sqrt((len(ensemble) - 1) * obs_variance)
    means = np.empty_like(observations)
    for cycle, y in enumerate(observations):
        ensemble = step(ensemble)
        mean = ensemble.mean(0)
        X = ensemble - mean
        S, d = X / scale, (y - mean) / scale
        values, V = np.linalg.eigh(S @ S.T)
        weights = V @ (V.T @ (S @ d) / (1 + values))
        means[cycle] = mean + weights @ X
        ensemble = means[cycle] + (V * (inflation / np.sqrt(1 + values))) @ V.T @ X
    return means


def letkf(
    ensemble, observations, *, half_width, inflation=1.0, obs_variance=1.0, step=lorenz96_step
):
    """The analysis means, `(cycles, n)`, with one batched `eigh` a cycle."""
    members, n = ensemble.shape
    offsets = np.arange(n) - n // 2
    offsets = offsets[np.abs(offsets) < 2 * half_width]
    local = (np.arange(n)[:, None] + offsets) % n
    taper = np.sqrt(gaspari_cohn(np.abs(offsets) / half_width) / ((members - 1) * obs_variance))
    means = np.empty_like(observations)
    for cycle, y in enumerate(observations):
        ensemble = step(ensemble)
        mean = ensemble.mean(0)
        X = np.ascontiguousarray((ensemble - mean).T)
        S, d = X[local] * taper[:, None], (y - mean)[local] * taper  # (n, k, members) and (n, k)
        values, V = np.linalg.eigh(S.transpose(0, 2, 1) @ S)
        x, pull = (X[:, None] @ V)[:, 0], (d[:, None] @ S @ V)[:, 0]  # in each point's eigenbasis
        means[cycle] = mean + np.sum(x * pull / (1 + values), axis=1)
        anomalies = V @ (x / np.sqrt(1 + values))[:, :, None]
        ensemble = means[cycle] + inflation * np.ascontiguousarray(anomalies[:, :, 0].T)
    return means
