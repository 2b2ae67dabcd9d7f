"""The rank histogram filter in plain NumPy, one number at a time."""

import numpy as np
from scipy.stats import norm


class Distribution:
    def __init__(self, values, low=-np.inf, high=np.inf):
        self.x, self.low, self.high = np.sort(values), low, high
        self.mass, self.std = 1 / (len(values) + 1), np.std(values, ddof=1)

    def mirrored(self):
        return Distribution(-self.x, -self.high, -self.low)

    def tail(self):
        """The lower tail's normal, and the mass that the bound cuts from it."""
        normal = norm(self.x[0] - self.std * norm.ppf(self.mass), self.std)
        return normal, normal.cdf(self.low)

    def cdf(self, v):
        x, mass = self.x, self.mass
        if (same := np.flatnonzero(x == v) + 1).size:
            first, last = same[0] * (v != self.low), same[-1] + (v == self.high)
            return mass * (first + last) / 2
        if v > x[-1]:
            return 1 - self.mirrored().cdf(-v)
        if v > x[0]:
            k = np.searchsorted(x, v)
            return mass * (k + (v - x[k - 1]) / (x[k] - x[k - 1]))
        normal, cut = self.tail()
        if cut > 0.99 * mass:
            return mass * (v - self.low) / (x[0] - self.low)
        return mass * (normal.cdf(v) - cut) / (mass - cut)

    def quantile(self, u):
        x, k, f = self.x, int(u / self.mass), u / self.mass % 1
        if k >= len(x):
            return -self.mirrored().quantile(min(1 - u, self.mass * (1 - 1e-15)))
        if k > 0:
            return x[k - 1] + f * (x[k] - x[k - 1])
        normal, cut = self.tail()
        if cut > 0.99 * self.mass:
            return self.low + f * (x[0] - self.low)
        return normal.ppf(cut + f * (self.mass - cut))

    def probits(self, values):
        return norm.ppf(np.clip([self.cdf(v) for v in values], 1e-6, 1 - 1e-6))

    def back(self, z):
        return np.array([self.quantile(u) for u in np.clip(norm.cdf(z), 1e-6, 1 - 1e-6)])


def rhf(columns, bounds, y, r, weights=None, inflation=1.0):
    """The new `columns`, of which the last len(y) are predictions. `weights` is (m, columns)."""
    first = columns.shape[1] - len(y)
    weights = np.ones((len(y), columns.shape[1])) if weights is None else weights
    fits = [Distribution(c, *b) for c, b in zip(columns.T, bounds, strict=True)]
    Z = np.stack([fit.probits(c) for fit, c in zip(fits, columns.T, strict=True)], 1)
    reached = np.zeros(columns.shape[1], bool)
    for j in np.flatnonzero(~np.isnan(y)):
        p = fits[first + j].back(Z[:, first + j])
        G = Distribution(p, *bounds[first + j])
        like = np.exp(-((y[j] - G.x) ** 2) / (2 * r[j]))
        parts = np.r_[0, like[0], (like[1:] + like[:-1]) / 2, like[-1]].cumsum()
        levels = np.interp([G.cdf(v) for v in p], parts / parts[-1], np.linspace(0, 1, len(parts)))
        z, new = G.probits(p), G.probits([G.quantile(u) for u in levels])
        Z += np.outer(new - z, weights[j] * np.cov(z, Z.T)[0, 1:] / z.var(ddof=1))
        reached |= weights[j] > 0
    Z = Z.mean(0) + inflation * (Z - Z.mean(0))
    new = np.stack([fit.back(z) for fit, z in zip(fits, Z.T, strict=True)], 1)
    return np.where(reached, new, columns)
