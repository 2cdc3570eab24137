"""Factor an information matrix that is mostly small blocks, as one factor's random effects give.

If D is the block-diagonal part, B its rows in the other columns and C the rest, then with
L Lᵀ = D⁻¹ and M Mᵀ = (C - BᵀD⁻¹B)⁻¹, the matrix [[L, -D⁻¹B M], [0, M]] is a root of the inverse.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cdewlr._typing import Array

_LARGEST_BLOCK = 8  # a level's own coefficients: an intercept and a few slopes


def inverse_root(matrix: Array, dense_root: Callable[[Array], Array]) -> Array | None:
    """As ``dense_root`` would give it; None if less than half of the matrix is such blocks."""
    if (found := _blocks(np.packbits(matrix != 0).tobytes(), len(matrix))) is None:
        return None
    own, sizes, rest = found
    root, border = np.zeros(matrix.shape), matrix[:, rest][own]
    solved = np.empty(border.shape)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size).reshape(-1, size)
        cells = own[chosen][:, :, None], own[chosen][:, None]
        root[cells] = small = np.linalg.inv(np.linalg.cholesky(matrix[cells])).swapaxes(1, 2)
        solved[chosen] = small @ (small.swapaxes(1, 2) @ border[chosen])
    root[np.ix_(rest, rest)] = outer = dense_root(matrix[np.ix_(rest, rest)] - border.T @ solved)
    root[np.ix_(own, rest)] = -solved @ outer
    return root


@functools.lru_cache(maxsize=8)  # every step of a fit has the same few patterns
def _blocks(pattern: bytes, count: int) -> tuple[Array, Array, Array] | None:
    """The columns that are in small blocks, block by block; their blocks' sizes; and the rest."""
    used = np.unpackbits(np.frombuffer(pattern, np.uint8), count=count**2).reshape(count, count)
    thin = np.flatnonzero(used.sum(axis=1, dtype=np.int32) < count / 2)
    if len(thin) < count / 2:
        return None
    cells = np.divmod(np.flatnonzero(used.view(bool)), count)
    graph = sparse.csr_matrix((np.ones(len(cells[0]), dtype=bool), cells), used.shape)
    label = csgraph.connected_components(graph[thin][:, thin], False)[1]
    sizes = np.bincount(label)[label]
    order = np.lexsort((label, sizes))
    order = order[sizes[order] <= _LARGEST_BLOCK]
    if len(order) < count / 2:
        return None
    return thin[order], sizes[order], np.setdiff1d(np.arange(count), thin[order])
