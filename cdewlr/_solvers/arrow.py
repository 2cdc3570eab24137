"""Factor an information matrix that is mostly small blocks, as one factor's random effects give.

If D is the block-diagonal part, B its rows in the other columns and C the rest, then with
L Lᵀ = D⁻¹ and M Mᵀ = (C - BᵀD⁻¹B)⁻¹, the matrix [[L, -D⁻¹B M], [0, M]] is a root of the inverse.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cdewlr._typing import Array

_LARGEST_BLOCK = 8  # a level's own coefficients: an intercept and a few slopes


def inverse_root(matrix: Array, dense_root: Callable[[Array], Array]) -> Array | None:
    """As ``dense_root`` would give it; None if less than half of the matrix is such blocks."""
    used = matrix != 0
    thin = np.flatnonzero(used.sum(axis=1, dtype=np.int32) < len(matrix) / 2)
    if len(thin) < len(matrix) / 2:
        return None
    cells = np.divmod(np.flatnonzero(used), len(matrix))
    graph = sparse.csr_matrix((np.ones(len(cells[0]), dtype=bool), cells), matrix.shape)
    label = csgraph.connected_components(graph[thin][:, thin], False)[1]
    sizes = np.bincount(label)[label]
    order = np.lexsort((label, sizes))
    own, sizes = (
        thin[order][sizes[order] <= _LARGEST_BLOCK],
        np.sort(sizes[sizes <= _LARGEST_BLOCK]),
    )
    if len(own) < len(matrix) / 2:
        return None
    rest, root = np.setdiff1d(np.arange(len(matrix)), own), np.zeros(matrix.shape)
    border = matrix[np.ix_(own, rest)]
    solved = np.empty(border.shape)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size).reshape(-1, size)
        cells = own[chosen][:, :, None], own[chosen][:, None]
        root[cells] = small = np.linalg.inv(np.linalg.cholesky(matrix[cells])).swapaxes(1, 2)
        solved[chosen] = small @ (small.swapaxes(1, 2) @ border[chosen])
    root[np.ix_(rest, rest)] = outer = dense_root(matrix[np.ix_(rest, rest)] - border.T @ solved)
    root[np.ix_(own, rest)] = -solved @ outer
    return root
