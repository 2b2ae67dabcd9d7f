"""The augmented unscented filter in NumPy, with the usual weights and arrays that change shape."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag


def leading(cov, share, least=1):
    """The leading eigenvectors and their standard deviations."""
    values, vectors = np.linalg.eigh(cov)
    values, vectors = values[::-1], vectors[:, ::-1]
    rank = max(least, 1 + np.sum(np.cumsum(values) < (share - 1e-6) * values.sum()))
    return vectors[:, :rank], np.sqrt(values[:rank].clip(0))


def eigen_root(cov, share=2.0, least=1):
    vectors, std = leading(cov, share, least)
    return vectors * std


def sigma_points(mean, root, dimension, alpha, beta, kappa):
    """The points and their two sets of weights, for a spread that suits `dimension`."""
    squared, count = alpha**2 * (dimension + kappa), root.shape[1]
    points = mean + squared**0.5 * np.vstack([np.zeros(len(mean)), root.T, -root.T])
    for_mean = np.r_[1 - count / squared, np.full(2 * count, 0.5 / squared)]
    return points, for_mean, for_mean + np.eye(2 * count + 1)[0] * (1 - alpha**2 + beta)


def augmented(f, h, x, S, Sw, Sv, Sq, R, values, scaling, threshold=None, min_rank=1):
    """Filter `values`. S, Sw, Sv and Sq are roots for the state, f's, h's and additive noise."""
    rows, cuts = [], np.cumsum([len(x), len(Sw), len(Sv)])
    for y in values:
        root, seen = block_diag(S, Sw, Sv, Sq), ~np.isnan(y)
        mean = np.r_[x, np.zeros(len(root) - len(x))]
        points, wm, wc = sigma_points(mean, root, root.shape[1] - Sq.shape[1], **scaling)
        xs, ws, vs, qs = np.split(points, cuts, axis=1)
        F = np.array([f(a, w) for a, w in zip(xs, ws, strict=True)]) + qs
        H = np.array([h(a, v) for a, v in zip(F, vs, strict=True)])[:, seen]
        dF, dH, d = F - wm @ F, H - wm @ H, y[seen] - wm @ H
        Pf, Pyy = dF.T * wc @ dF, dH.T * wc @ dH + R[np.ix_(seen, seen)]
        K = dF.T * wc @ dH @ np.linalg.inv(Pyy)
        x, P = wm @ F + K @ d, Pf - K @ Pyy @ K.T
        if threshold is None:
            S = np.linalg.cholesky(P)
        else:
            U = leading(Pf, threshold, min_rank)[0]
            S = U @ eigen_root(U.T @ P @ U)
        square = d @ np.linalg.solve(Pyy, d)
        density = -(np.linalg.slogdet(2 * np.pi * Pyy)[1] + square) / 2
        std, nis = np.linalg.norm(S, axis=1), square / max(len(d), 1)
        rows.append((x, std, np.sqrt(np.diag(Pf)), S.shape[1], nis, density))
    names = ("mean", "std", "forecast_std", "rank", "nis", "log_likelihood")
    return SimpleNamespace(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def transform(f, x, P, scaling):
    """The mean and covariance of f(x), and its covariance with x, from Cholesky's points."""
    points, wm, wc = sigma_points(x, np.linalg.cholesky(P), len(x), **scaling)
    images = np.array([f(point) for point in points])
    anomalies = images - wm @ images
    return wm @ images, anomalies.T * wc @ anomalies, (points - x).T * wc @ anomalies
