"""Well-conditioned working coordinates φ, with θ = Tφ, and the search for aliased columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cdewlr._typing import Array
from cdewlr.exceptions import SizeError

_ALIASED = 1e-11  # a column's unexplained share, below which it is rounding and not information
_MAX_CELLS = 6_000  # each pass fills a square matrix of cells: about 300 MB at this size


@dataclass(frozen=True)
class WhitenedProducts:
    """Orthonormal versions of a(x) and b(y), in whose products the sums are taken.

    Whitened column q of b pairs with the first ``lengths[q]`` whitened columns of a. ``expand``
    writes the kernel's own columns in those products.
    """

    white_a: Array
    white_b: Array
    lengths: Array
    expand: Array

    @property
    def cells(self) -> tuple[Array, Array]:
        return _cells(self.lengths)


@dataclass(frozen=True)
class Coordinates:
    """``flat`` is the θ that best cancels the offset. ``varying`` θ = 0 if x has no effect."""

    scale: Array
    flat: Array
    varying: Array
    products: WhitenedProducts | None = None

    def from_theta(self, theta: Array) -> Array:
        norms = np.linalg.norm(self.scale, axis=1)
        mixed, diagonal = mixed_entries(self.scale), np.diag(self.scale)
        phi = (theta.T / np.where(diagonal == 0, 1, diagonal)).T
        own = self.scale[np.ix_(mixed, mixed)] / norms[mixed, None]
        phi[mixed] = np.linalg.solve(own, (theta[mixed].T / norms[mixed]).T)
        return phi

    def __getitem__(self, block: slice) -> Coordinates:
        """The coordinates of a block of θ that is not mixed with the rest."""
        varying = self.varying[:, block]
        return Coordinates(self.scale[block, block], self.flat[block], varying[varying.any(axis=1)])

    def inverse(self) -> Array:
        return self.from_theta(np.eye(len(self.scale)))

    def beside(self, other: Coordinates) -> Coordinates:
        """Coordinates for this θ followed by the other."""
        scale, varying = (
            linalg.block_diag(getattr(self, n), getattr(other, n)) for n in ("scale", "varying")
        )
        return Coordinates(scale, np.append(self.flat, other.flat), varying)

    def split_varying(self) -> tuple[Array, Array]:
        """Bases in φ of the directions in which x has an effect, and of those where it has none."""
        _, values, vectors = np.linalg.svd(r_factor([self.varying @ self.scale]))
        rank = int((values > 1e-7).sum())
        return vectors[:rank].T, vectors[rank:].T


def mixed_entries(scale: Array) -> Array:
    """The coordinates that a matrix mixes. Penalised ones, usually most, are only rescaled."""
    used = scale != 0
    np.fill_diagonal(used, False)
    return np.flatnonzero(used.any(axis=0) | used.any(axis=1))


def rescaled(scale: Array, values: Array) -> Array:
    """``scale @ values`` for a matrix of values, at little cost if few entries are mixed."""
    out, mixed = values * np.diag(scale)[:, None], mixed_entries(scale)
    out[mixed] = np.dot(scale[np.ix_(mixed, mixed)], values[mixed])
    return out


def _cells(lengths: Array) -> tuple[Array, Array]:
    a = np.concatenate([np.arange(length) for length in lengths])
    return a, np.repeat(np.arange(len(lengths)), lengths)


def r_factor(pieces: Sequence[Array]) -> Array:
    """The triangular factor of the pieces stacked, which has the same column geometry."""
    return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"))


def _gram_schmidt(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """A triangular factor with a zero row for each column that earlier ones explain.

    A residual is compared with ``sizes``, the columns' raw norms, which set their rounding.
    """
    count = matrix.shape[1]
    factor = r_factor([matrix])
    if len(factor) == count and (np.abs(np.diag(factor)) > _ALIASED * sizes).all():
        return factor * np.sign(np.diag(factor))[:, None], np.ones(count, dtype=bool)
    basis, triangle = np.zeros((count, len(factor))), np.zeros((count, count))
    for k in range(count):
        residual = factor[:, k].copy()
        for _ in range(2):
            along = basis[:k] @ residual
            residual -= along @ basis[:k]
            triangle[:k, k] += along
        norm = np.linalg.norm(residual)
        if norm > _ALIASED * sizes[k]:
            basis[k], triangle[k, k] = residual / norm, norm
    return triangle, np.diag(triangle) > 0


def _inverse(triangle: Array) -> Array:
    return linalg.solve_triangular(triangle, np.eye(len(triangle))) if triangle.size else triangle


def whiten_columns(
    columns: Array, offset: Array, sizes: Array, penalized: Array, priority: Array
) -> tuple[Array, Array, Array]:
    """Which columns to keep, T for those, and the θ that best cancels the offset.

    Of two aliased columns the one with the lower ``priority`` stays. Penalised columns are
    identified by their penalty, so they all stay, and are only scaled.
    """
    order = np.flatnonzero(~penalized)
    order = order[np.argsort(priority[order], kind="stable")]
    triangle, independent = _gram_schmidt(columns[:, order], sizes[order])
    free = order[independent]
    norms = np.linalg.norm(columns, axis=0)
    scale = np.diag(1 / np.where(norms > 0, norms, 1))
    scale[np.ix_(free, free)] = inverse = _inverse(triangle[np.ix_(independent, independent)])
    flat = np.zeros(len(norms))
    flat[free] = -inverse @ ((columns[:, free] @ inverse).T @ offset)
    keep = penalized.copy()
    keep[free] = True
    return keep, scale[np.ix_(keep, keep)], flat[keep]


def product_coordinates(
    factor_a: Array, b: Array, ia: Array, ib: Array, penalized: Array, priority: Array
) -> tuple[Array, Coordinates]:
    """Coordinates for the columns a[ia] · b[ib], and which of them are not aliased.

    If a = Q_a R_a over the rows, and b less its mean is Q_b R_b over the nodes, then column k is
    Σ_pq R_a[p, ia_k] R_b[q, ib_k] · Q_a[p] Q_b[q]. The products Q_a[p] Q_b[q], or *cells*, are
    orthonormal, so the columns' geometry is that of their weights, with no pass over rows × nodes.

    ``factor_a`` (., A) is any triangular factor of a, and ``b`` is (B, nodes across the data).
    Entries of ``ia`` and ``ib`` past ``len(penalized)`` are offsets.
    """
    size = len(penalized)
    # 1. Find the cells that the columns need.
    uses = np.bincount(ia[:size], minlength=factor_a.shape[1])
    order_a = np.append(0, 1 + np.argsort(-uses[1:], kind="stable"))  # the constant, then most used
    place_a = np.argsort(order_a)
    factor_a, ia = factor_a[:, order_a], place_a[ia]
    order, lengths = _pairing(ia[:size], ib[:size], factor_a.shape[1], len(b))
    place = np.argsort(order)
    cell_a, cell_b = _cells(lengths)
    # 2. Orthonormalise each side. Only differences between responses matter within a row.
    b = b[order].T / np.sqrt(b.shape[1])
    side_a = _Side.of(factor_a, np.linalg.norm(factor_a, axis=0))
    side_b = _Side.of(b - b.mean(axis=0), np.linalg.norm(b, axis=0))

    def in_cells(r_a: Array, r_b: Array) -> Array:
        return r_a[np.ix_(cell_a, ia)] * r_b[np.ix_(cell_b, place[ib])]

    # 3. Write the columns in cells, drop the aliased ones, and whiten the rest.
    columns, offsets = np.hsplit(in_cells(side_a.exact, side_b.exact), [size])
    sizes = np.linalg.norm(columns, axis=0)
    if side_a.independent.all() and side_b.independent[: len(lengths)].all():
        sizes *= 1e-5  # products of independent columns are independent, however ill-scaled
    keep, scale, flat = whiten_columns(columns, offsets.sum(axis=1), sizes, penalized, priority)
    kept = np.flatnonzero(keep)
    # 4. Record how a pass gets from a and b to the cells, and from those back to the columns.
    white_a = _inverse(side_a.full).T[:, place_a]
    white_b = _inverse(side_b.full).T[: len(lengths), place]
    expand = in_cells(side_a.full, side_b.full)[:, kept]
    products = WhitenedProducts(white_a, white_b, lengths, expand)
    return keep, Coordinates(scale, flat, columns[np.ix_(cell_a > 0, kept)], products)


def _pairing(ia: Array, ib: Array, count_a: int, count_b: int) -> tuple[Array, Array]:
    """The columns of b, most used first, and how many leading columns of a each pairs with."""
    reach = np.zeros(count_b, dtype=int)
    np.maximum.at(reach, ib, ia + 1)
    order = np.argsort(-reach, kind="stable")
    lengths = reach[order][: np.count_nonzero(reach)]
    if lengths.sum() > _MAX_CELLS:
        raise SizeError(
            f"The kernel pairs {count_a} covariate columns with {len(lengths)} response "
            f"columns, past the limit of {_MAX_CELLS:,} pairs. Use fewer levels or smaller bases."
        )
    return order, lengths


@dataclass(frozen=True)
class _Side:
    """R for a or for b: ``exact`` has zero rows for dependent columns, and ``full`` fills them."""

    exact: Array
    full: Array
    independent: Array

    @classmethod
    def of(cls, matrix: Array, sizes: Array) -> _Side:
        exact, independent = _gram_schmidt(matrix, sizes)
        filler = np.where(independent, 0, np.where(sizes > 0, sizes, 1))
        return cls(exact, exact + np.diag(filler), independent)


def dense_coordinates(
    factor: Array, sizes: Array, varying: Array, penalized: Array, priority: Array
) -> tuple[Array, Coordinates]:
    """The same from the factor of [h, offset], centred within rows, over rows and nodes."""
    keep, scale, flat = whiten_columns(factor[:, :-1], factor[:, -1], sizes, penalized, priority)
    selector = np.diag(1 / np.linalg.norm(scale, axis=1))[varying[keep]]
    return keep, Coordinates(scale, flat, selector)
