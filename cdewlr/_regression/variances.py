"""The random effects' covariances Ω, as functions of free parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cdewlr._likelihood.coordinates import r_factor
from cdewlr._typing import Array

FLOOR = 1e-8  # of one row's variance: it keeps every Ω invertible


@dataclass(frozen=True)
class Variances:
    """Each term has Ω = ``unit``² (L Lᵀ + floor), where L is lower triangular.

    The parameters are the entries of those L that are ``free``. A variance of zero is then an
    ordinary maximum, and not a boundary.
    """

    units: Sequence[float]
    triangles: Sequence[Array]
    free: Sequence[bool]

    @property
    def parameters(self) -> Array:
        own = (self.triangles[t][j, k] for t, j, k in self._entries())
        return np.fromiter(own, float)

    def _entries(self) -> Iterator[tuple[int, int, int]]:
        for t in np.flatnonzero(self.free).tolist():
            rows, columns = np.tril_indices(len(self.triangles[t]))
            yield from ((t, j, k) for j, k in zip(rows.tolist(), columns.tolist(), strict=True))

    def at(self, parameters: Array) -> Variances:
        triangles = [each.copy() for each in self.triangles]
        for (t, j, k), value in zip(self._entries(), parameters, strict=True):
            triangles[t][j, k] = value
        return Variances(self.units, triangles, self.free)

    @property
    def roots(self) -> list[Array]:
        """Triangular, with a positive diagonal."""
        found = []
        for unit, own in zip(self.units, self.triangles, strict=True):
            r = r_factor([own.T, np.sqrt(FLOOR) * np.eye(len(own))])
            found.append(unit * r.T * np.sign(np.diag(r)))
        return found

    def changes(self) -> list[tuple[int, Array]]:
        """For each parameter, its term and the derivative of that term's Ω."""
        found = []
        for t, j, k in self._entries():
            half = np.outer(np.eye(len(self.triangles[t]))[j], self.triangles[t][:, k])
            found.append((t, self.units[t] ** 2 * (half + half.T)))
        return found

    def chain(self, slopes: Sequence[Array]) -> Array:
        """A gradient in the parameters, from its ``slopes`` in each Ω."""
        return np.array([np.sum(slopes[t] * change) for t, change in self.changes()])

    def bend(self, slopes: Sequence[Array]) -> Array:
        """The size of what Ω's own curvature adds to the Hessian. It is all there is at zero."""
        found = [np.empty((0, 0))]
        for t in np.flatnonzero(self.free).tolist():
            values, vectors = np.linalg.eigh(slopes[t] + slopes[t].T)
            size = self.units[t] ** 2 * (vectors * np.abs(values)) @ vectors.T
            j, k = np.tril_indices(len(size))
            found.append(size[np.ix_(j, j)] * (k[:, None] == k))
        return linalg.block_diag(*found)
