"""What a fit keeps of the random effects that it integrated out."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from cdewlr._regression.groups import GroupLayout, Loadings
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_EXACT_LEVELS = 512


@dataclass(frozen=True)
class VarianceComponents:
    """``table`` has the standard deviations and correlations, with what their intervals need.

    ``llf`` is the marginal log-likelihood that was maximised, which may be ``restricted``;
    ``unrestricted`` is the maximum of the ordinary one. ``df`` counts the parameters of that.
    ``covariance`` is the model's for the coefficients ``columns`` of θ, and ``errors`` are its
    independent changes under the variances' error. With no REML it falls short by ``bias``.
    """

    table: pd.DataFrame
    llf: float
    restricted: bool
    unrestricted: float
    df: float
    columns: Array
    covariance: Array
    errors: Array
    bias: Array

    def satterthwaite(self, contrasts: Array) -> Array:
        """The degrees of freedom of each row's combination of θ.

        A bias spreads the statistic more, so they are then those of the t with the same variance.
        """
        own, each = contrasts[:, self.columns], (self.covariance, self.bias, *self.errors)
        variance, bias, *changes = (np.sum(own @ matrix * own, axis=1) for matrix in each)
        with np.errstate(all="ignore"):
            inverse = np.sum(np.square(changes), axis=0) / (2 * variance**2)
            inverse += (
                np.maximum(0.5 - inverse, 0) * np.maximum(bias, 0) / (variance + np.abs(bias))
            )
            return np.maximum(1 / np.nan_to_num(inverse), 1)


@dataclass(frozen=True)
class GroupEffects:
    """Each term's Ω is its entry of ``roots`` times the transpose, and has ``edf``.

    Ω's ``errors`` (d + m, r, r) are its slopes in θ and then in m more independent standard
    normals. The ``modes`` have ``slopes`` in θ too. Given θ, their error is ``own`` ξ in each
    leading block, plus a sparse matrix times ``shared`` ξ′; ``spread`` has its values, columns and
    row starts.
    """

    roots: tuple[Array, ...]
    edf: tuple[float, ...]
    errors: tuple[Array, ...]
    modes: Array
    slopes: Array
    own: Array
    spread: tuple[Array, Array, Array]
    shared: Array

    @functools.cached_property
    def _spread(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.spread, (len(self.modes), len(self.shared)))

    def size(self, known: bool) -> int:
        """The number of directions, beyond θ's, in which rows have errors."""
        count, each, _ = self.own.shape
        more = len(self.shared) + min(count, _EXACT_LEVELS) * each
        return len(self.errors[0]) - self.slopes.shape[1] + known * more

    def matrix(self, rows: Loadings, k: int) -> sparse.csr_matrix:
        """Z for one predictor. A group that was not seen has nothing in it."""
        slot, row = np.nonzero((rows.predictor == k)[:, None] & (rows.index >= 0))
        cells = row, rows.index[slot, row]
        return sparse.csr_matrix(
            (rows.values[slot, row], cells), (rows.index.shape[1], len(self.modes))
        )

    def _in_own(self, z: sparse.csr_matrix) -> tuple[Array, Array]:
        """Each row's leading group, and its error's coefficients in that group's ξ."""
        count, each, _ = self.own.shape
        lead, group, values = (
            z[:, : count * each].tocoo(),
            np.zeros(z.shape[0], int),
            np.zeros((z.shape[0], each)),
        )
        group[lead.row], values[lead.row, lead.col % each] = lead.col // each, lead.data
        return group, np.einsum("nj,njk->kn", values, self.own[group])

    def variance(self, z: sparse.csr_matrix) -> Array:
        """That of each row of Zb, given θ."""
        found = np.sum(self._in_own(z)[1] ** 2, axis=0)
        for block in blocks(len(found), len(self.shared), 2**21) if self.shared.size else ():
            found[block] += np.sum((z[block] @ self._spread @ self.shared) ** 2, axis=1)
        return found

    def directions(self, z: sparse.csr_matrix) -> Array:
        """The same error, as coefficients (directions, n) of independent standard normals.

        Very many groups share the directions, each with signs of its own. Every variance is then
        still exact, and the correlations that arise between groups are a few hundredths.
        """
        (group, values), count = self._in_own(z), len(self.own)
        if count <= _EXACT_LEVELS:
            signs = 1.0 * (np.arange(count)[:, None] == group)
        else:
            signs = _signs(group) / np.sqrt(_EXACT_LEVELS)
        own = (values[:, None] * signs).reshape(-1, len(group))
        return np.vstack([(z @ self._spread @ self.shared).T, own])

    def unknown(self, layout: GroupLayout, rows: Loadings, k: int, slopes: bool = False) -> Array:
        """The variance that unseen groups add to a predictor; or its ``slopes`` (d + m, n)."""
        out = np.zeros((len(self.errors[0]) if slopes else 1, rows.index.shape[1]))
        for term, root, errors in zip(layout.terms, self.roots, self.errors, strict=True):
            if term.predictor == k:
                z = rows.values[term.slots] * (rows.index[term.slots] < 0)
                each = errors if slopes else (root @ root.T)[None]
                out += each.reshape(len(each), -1) @ (z[:, None] * z).reshape(-1, z.shape[1])
        return out if slopes else np.maximum(out[0], 0)


def _signs(group: Array) -> Array:
    """Plus or minus 1 (directions, n), from the SplitMix64 hash of each group's number."""
    words = _EXACT_LEVELS // 64
    x = (group[:, None] * words + np.arange(1, words + 1)).astype(np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return 2.0 * np.unpackbits(x.astype("<u8").view(np.uint8), axis=1).T - 1
