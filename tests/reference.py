"""The paper, transcribed with plain loops. Slow, and shares no code with the package."""

import statistics

import numpy as np


def kernel(u):
    return 525 / 256 * (1 - u**2) * (1 - 6 * u**2 + 33 / 5 * u**4) if abs(u) <= 1 else 0.0


def kernel_slope(u):
    inner, rise = 1 - 6 * u**2 + 33 / 5 * u**4, -12 * u + 132 / 5 * u**3
    return 525 / 256 * (-2 * u * inner + (1 - u**2) * rise) if abs(u) < 1 else 0.0


class Paper:
    """``box`` is ``(low, high)``; the other names are the paper's."""

    def __init__(self, x, y, floor, box):
        self.x, self.y, self.floor, self.n = x, y, floor, len(y)
        self.inside = [all(box[0] <= row) and all(row <= box[1]) for row in x]
        self.floored = 0

    def _index(self, beta, rows):
        z = [self.x[i, 0] + self.x[i, 1:] @ beta for i in rows]
        return z, statistics.stdev(z) * self.n**-0.1

    def _trimmed(self, i):
        return self.x[i, 1:] * self.inside[i]

    def _smooth(self, at, z, h, values):
        weights = [kernel((at - other) / h) / h / len(z) for other in z]
        self.floored += sum(weights) < self.floor
        return sum(w * v for w, v in zip(weights, values, strict=True)) / max(
            sum(weights), self.floor
        )

    def update(self, beta, rows, delta=1.0):
        z, h = self._index(beta, rows)
        total = np.zeros_like(beta)
        for at, i in zip(z, rows, strict=True):
            total += (self._smooth(at, z, h, self.y[rows]) - self.y[i]) * self._trimmed(i)
        return beta - delta * total / len(rows)

    def sigma(self, beta, rows):
        z, h = self._index(beta, rows)
        total = 0
        for at, i in zip(z, rows, strict=True):
            link = min(max(self._smooth(at, z, h, self.y[rows]), 0), 1)
            centred = self._trimmed(i) - self._smooth(at, z, h, [self._trimmed(j) for j in rows])
            total = total + link * (1 - link) * np.outer(centred, centred)
        return total / len(rows)

    def lambda_(self, beta, rows):
        z, h = self._index(beta, rows)
        total = 0
        for at, i in zip(z, rows, strict=True):
            top = bottom = d_top = d_bottom = 0
            for other, j in zip(z, rows, strict=True):
                weight = kernel((at - other) / h) / h / len(z)
                change = kernel_slope((at - other) / h) / h**2 / len(z)
                change = change * (self.x[i, 1:] - self.x[j, 1:])
                top, bottom = top + weight * self.y[j], bottom + weight
                d_top, d_bottom = d_top + change * self.y[j], d_bottom + change
            if bottom > self.floor:
                derivative = d_top / bottom - top * d_bottom / bottom**2
            else:
                derivative = d_top / self.floor
            total = total + np.outer(self._trimmed(i), derivative)
        return total / len(rows)

    def covariance(self, beta, subsamples):
        inverse = np.linalg.inv(np.mean([self.lambda_(beta, rows) for rows in subsamples], 0))
        sigma = np.mean([self.sigma(beta, rows) for rows in subsamples], 0)
        return inverse @ sigma @ inverse.T / self.n
